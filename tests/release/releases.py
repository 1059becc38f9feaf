"""The fixtures that each release wrote. Neither these lists nor their folders may lose an entry."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import inf, nan
from pathlib import Path
from typing import NamedTuple

import torch

import torchnum
from tests.release import cases
from tests.release.cases import bounded, ring, used, with_policies


class Run(NamedTuple):
    """A solve that is stopped to leave a checkpoint."""

    problem: torchnum.Problem
    method: str = "auto"
    promise: str | None = "optimum"  # or the same "steps"; None if it has a test of its own
    solver: Callable = torchnum.solve
    limit: int | None = None  # iterations, for a solve that would end before its third check
    tiers_begun: int = 0  # stop no sooner than this

    def solve(self, **options):
        return self.solver(self.problem, method=self.method, **options)


@dataclass(repr=False)
class Release:
    name: str
    pickles: dict  # how to build the object, and a use of it that gives values to compare
    states: dict  # for the pickles that also have a state_dict: another object to load it into
    checkpoints: dict
    results: dict  # the network, the keywords of `route`, and the solver
    saved: dict = field(default_factory=dict)  # for the pickles that `save` wrote too: the version
    reports: dict = field(
        default_factory=dict
    )  # for those that wrote tables: the main one, its key

    def __repr__(self):
        return self.name

    @property
    def folder(self):
        return Path(__file__).with_name(self.name)

    @cached_property
    def expected(self):
        return torch.load(self.folder / "expected.pt", weights_only=True)


def after_use(build, use):
    return lambda: used(build(), use), use


def other_numbers(problem):
    return problem.replace(capacity=1, weight=1, demand=9, alpha=3)


def of_methods(methods, promise):
    paths = {method: 1 if "dual-gradient" in method else 2 for method in methods}
    return {method: Run(ring(7, 9, paths[method], 1), method, promise) for method in methods}


BASELINES = [
    "dual-subgradient",
    "backpressure",
    "virtual-queues",
    "admm",
    "dual-gradient",
    "fast-dual-gradient",
    "newton",
]
OPTIMIZERS = {
    "ExpNUM": partial(cases.optimizer, torchnum.ExpNUM, lr=0.2),
    "PGA": partial(cases.optimizer, torchnum.PGA, lr=0.1),
    "AcceleratedExpNUM": partial(cases.optimizer, torchnum.AcceleratedExpNUM),
}

# Written by commit 911231a.
V1 = Release(
    "v1",
    pickles={
        **{name: after_use(build, cases.descend) for name, build in OPTIMIZERS.items()},
        "NUMObjective": after_use(
            lambda: torchnum.NUMObjective(cases.problem(), mu=3.0), cases.evaluate
        ),
        "NUMLayer": (lambda: torchnum.NUMLayer(cases.problem()), cases.differentiate),
        "NUMLayer-used": after_use(lambda: torchnum.NUMLayer(cases.problem()), cases.differentiate),
        "Problem": after_use(cases.problem, cases.read_problem),
        "Problem-max-min": (lambda: ring(6, 5, 1, inf), cases.read_problem),
        "Solution": (lambda: torchnum.solve(cases.problem()), cases.read_solution),
        "Network": after_use(cases.network, cases.read_network),
        "Network-with-paths": (cases.with_listed_paths, cases.read_network),
    },
    states={
        "NUMObjective": lambda: torchnum.NUMObjective(other_numbers(cases.problem()), mu=3.0),
        "NUMLayer": lambda: torchnum.NUMLayer(other_numbers(cases.problem())),
        "NUMLayer-used": lambda: torchnum.NUMLayer(other_numbers(cases.problem())),
    },
    checkpoints={
        **of_methods(["primal-dual", "pga", "accelerated-exp-num", *BASELINES], "steps"),
        "primal-dual-mixed-alpha": Run(cases.problem(), "primal-dual", "steps"),
        "max-min-one-path": Run(ring(61, 90, 1, inf), "max-min", "steps", limit=2),
        # These methods take other steps now.
        **of_methods(["exp-num"], None),
        "max-min-several-paths": Run(ring(13, 30, 2, inf), "max-min", None),
    },
    results={"tables": (cases.network, {"paths": 2}, torchnum.solve)},
)

POLICIES = {
    name: partial(with_policies, name)
    for name in (
        "minimum",
        "tier",
        "cost",
        "learned-alpha",
        "shifted-log",
        "piecewise-linear",
        "function",
    )
} | {"combined": partial(with_policies, "minimum", "tier", "cost", "shifted-log")}
PROBLEMS = POLICIES | {
    "alpha-fair": partial(with_policies, "alpha-fair"),
    "every-path": lambda: torchnum.route(cases.mesh(), paths="all"),
    "ecmp": lambda: torchnum.route(cases.mesh(), paths="ecmp"),
}
ANSWERS = {
    "Solution": lambda: torchnum.solve(cases.problem()),
    "Solution-tier": lambda: torchnum.solve(PROBLEMS["tier"]()),
    "Solution-every-path": lambda: torchnum.solve(PROBLEMS["every-path"]()),
    "Balance": lambda: torchnum.balance(bounded(cases.problem())),
    "Balance-every-path": lambda: torchnum.balance(PROBLEMS["every-path"]()),
}
BATCHES = {
    "Solutions": lambda: cases.batch(torchnum.batch.solve, cases.problem(), nan, skip_invalid=True),
    "Solutions-tier": lambda: cases.batch(torchnum.batch.solve, PROBLEMS["tier"]()),
    "Solutions-balance": lambda: cases.batch(torchnum.batch.balance, bounded(cases.problem())),
}
STUDIES = {
    "series": lambda **options: torchnum.batch.series(cases.series(), **options),
    "failures": lambda **options: torchnum.batch.failures(cases.series()[2], **options),
}
REPORTS = {
    f"{name}-{goal}": partial(study, balance=goal == "balance", paths=2, tol=1e-6)
    for name, study in STUDIES.items()
    for goal in ("solve", "balance")
}
ALL_OPTIMIZERS = OPTIMIZERS | {
    "ExpNUM-segments": partial(cases.segmented, torchnum.ExpNUM, lr=0.2),
    "PGA-segments": partial(cases.segmented, torchnum.PGA, lr=0.1),
    "AcceleratedExpNUM-segments": partial(cases.segmented, torchnum.AcceleratedExpNUM),
}
TRAININGS = {
    "NUMModel": lambda: cases.training(with_policies()),
    "NUMModel-pga": lambda: cases.training(with_policies(), "pga"),
    "NUMModel-policies": lambda: cases.training(with_policies("minimum", "cost")),
    "NUMModel-added-term": lambda: cases.training(with_policies(), penalty=0.25),
}
CONTESTED = bounded(ring(23, 30, 2, 1)).replace(tier=[0] * 14 + [1] * 8 + [2] * 8)
SWEPT = ring(61, 1300, 1, 1)  # large enough for "auto" to pick a coordinate method
UNTIERED = with_policies("minimum", "cost", "shifted-log")
OTHER = UNTIERED.replace(capacity=9, weight=1, demand=9)

# Written by commit b9688b7.
V2 = Release(
    "v2",
    pickles={
        **V1.pickles,
        **{name: after_use(build, cases.descend) for name, build in ALL_OPTIMIZERS.items()},
        **{
            f"Problem-{name}": after_use(build, cases.read_whole_problem)
            for name, build in PROBLEMS.items()
        },
        **{name: (build, cases.read_whole_solution) for name, build in ANSWERS.items()},
        **{name: (build, cases.read_batch) for name, build in BATCHES.items()},
        **{name: (build, cases.read_report) for name, build in REPORTS.items()},
        **{
            name: (after_use(build, cases.train)[0], cases.finish_training)
            for name, build in TRAININGS.items()
        },
        "NUMLayer-policies": after_use(
            lambda: torchnum.NUMLayer(UNTIERED), cases.differentiate_all
        ),
        "NUMLayer-learning": after_use(cases.learning_layer, cases.differentiate_all),
        "NUMObjective-policies": after_use(
            lambda: torchnum.NUMObjective(UNTIERED), cases.evaluate_all
        ),
        "Network-classes": after_use(cases.classes, cases.read_whole_network),
        "Series": after_use(cases.series, cases.read_series),
        "InfeasibleError": (cases.infeasible, cases.read_error),
    },
    states={
        **V1.states,
        **ALL_OPTIMIZERS,
        **TRAININGS,
        "NUMLayer-policies": lambda: torchnum.NUMLayer(OTHER),
        "NUMLayer-learning": lambda: cases.learning_layer(shift=3.0),
        "NUMObjective-policies": lambda: torchnum.NUMObjective(OTHER),
    },
    checkpoints={
        **of_methods(BASELINES, "steps"),
        **of_methods(["primal-dual", "exp-num", "pga", "accelerated-exp-num"], "optimum"),
        **{name: Run(build()) for name, build in POLICIES.items()},
        "primal-dual-one-path": Run(SWEPT, "primal-dual"),
        "dual-newton": Run(ring(7, 9, 2, 1), "dual-newton"),
        "dual-coordinate": Run(ring(13, 30, 1, 1), "dual-coordinate", limit=2),
        "primal-coordinate": Run(bounded(ring(13, 30, 2, 0)), "primal-coordinate"),
        "auto": Run(cases.problem()),
        "auto-one-path": Run(SWEPT, limit=2),
        "auto-throughput": Run(bounded(ring(47, 170, 2, 0)), limit=2),
        "alpha-fair": Run(with_policies("alpha-fair")),
        "exp-num-policies": Run(with_policies("minimum", "cost"), "exp-num"),
        "max-min-one-path": Run(ring(61, 90, 1, inf), limit=2),
        "max-min-several-paths": Run(ring(13, 30, 2, inf), limit=2),
        "max-min-minimum": Run(with_policies("minimum", alpha=inf), limit=1),
        "max-min-tier": Run(with_policies("tier", alpha=inf), limit=2),
        "tier-first": Run(CONTESTED, tiers_begun=1),
        "tier-second": Run(CONTESTED, tiers_begun=2),
        "tier-last": Run(CONTESTED, tiers_begun=3),
        "combined-last": Run(POLICIES["combined"](), tiers_begun=3),
        "balance": Run(bounded(ring(13, 30, 2, 1)), solver=torchnum.balance),
        "every-path": Run(PROBLEMS["every-path"]()),
        "every-path-balance": Run(PROBLEMS["every-path"](), solver=torchnum.balance),
    },
    results={
        **V1.results,
        "tables-policies": (cases.classes, {"paths": 2, "cost": 0.01}, torchnum.solve),
        "tables-balance": (cases.classes, {"paths": 2}, torchnum.balance),
        "tables-every-path": (cases.network, {"paths": "all"}, torchnum.solve),
    },
    saved={
        **{f"Problem-{name}": 2 for name in POLICIES if name != "function"},
        "Problem": 1,
        "Problem-ecmp": 1,
        "Problem-every-path": 3,
        "Solution": 1,
        "Solution-tier": 2,
        "Solution-every-path": 3,
        "Balance": 1,
        "Balance-every-path": 3,
    },
    reports={
        name: ("series.csv", "snapshot") if "series" in name else ("failures.csv", "failure")
        for name in REPORTS
    },
)

RELEASES = {release.name: release for release in (V1, V2)}
