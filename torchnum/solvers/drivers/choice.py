"""The one place that picks a method, and refuses what no method can do."""

from collections.abc import Mapping
from importlib import import_module
from itertools import chain
from typing import NamedTuple

from torchnum.collectives import Ranks
from torchnum.errors import InputError, option
from torchnum.model.capabilities import UNTIERED, Capability, require_support
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.max_min import MaxMinSolver
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.presolve import (
    BALANCING,
    LEAST_PENALTY,
    MAX_MIN,
    PENALIZED,
    SHARING,
    Formulation,
)
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.suitability import quickest_method


class Goal(NamedTuple):
    """A formulation over one kind of routing, with the methods that solve it."""

    formulation: Formulation
    needs: str  # completes 'method "x" needs ...'
    supports: frozenset[Capability]  # the others are refused
    methods: Mapping[str, str]  # each one's class under `solvers.methods`; the default first
    label: str = ""  # follows a method's name in a checkpoint, where goals share that name
    solver_class: type[MethodSolver] = MethodSolver

    @property
    def default(self) -> str:
        return next(iter(self.methods))


_MINIMUM, _ALL_PATHS = frozenset({Capability.MINIMUM}), frozenset({Capability.ALL_PATHS})
_PENALTY = frozenset({Capability.PENALTY})
_FIXED_WITH_PENALTY = _MINIMUM | _PENALTY | {Capability.COST}
_BUSHES = {"primal-dual": "bushes.method.BushMethod"}

FAIR = Goal(
    SHARING,
    "a finite alpha",
    UNTIERED,
    {
        "primal-dual": "primal_dual.method.PrimalDual",
        "dual-newton": "dual_newton.method.DualNewton",
        "dual-coordinate": "coordinate.dual.DualCoordinate",
        "primal-coordinate": "coordinate.primal.PrimalCoordinate",
        "exp-num": "exp_num.entropic.ExpNUMMethod",
        "pga": "exp_num.pga.PGAMethod",
        "accelerated-exp-num": "exp_num.accelerated.AcceleratedMethod",
        "dual-subgradient": "baselines.dual_subgradient.DualSubgradient",
        "backpressure": "baselines.backpressure.Backpressure",
        "virtual-queues": "baselines.virtual_queues.VirtualQueues",
        "admm": "baselines.admm.ADMM",
        "dual-gradient": "baselines.dual_gradient.DualGradient",
        "fast-dual-gradient": "baselines.dual_gradient.FastDualGradient",
        "newton": "baselines.newton.Newton",
    },
)
GOALS = (
    FAIR,
    Goal(MAX_MIN, "alpha=inf", _MINIMUM, {"max-min": "max_min.method.MaxMin"}, "", MaxMinSolver),
    Goal(
        BALANCING,
        "balance",
        _MINIMUM,
        {"primal-dual": "primal_dual.balancing.Balancing"},
        " for balance",
    ),
    Goal(SHARING, 'paths="all"', UNTIERED | _ALL_PATHS, _BUSHES, " over every path"),
    Goal(
        BALANCING,
        'balance with paths="all"',
        _MINIMUM | _ALL_PATHS,
        _BUSHES,
        " for balance over every path",
    ),
    Goal(
        PENALIZED,
        "a penalty",
        UNTIERED | _PENALTY,
        {
            name: FAIR.methods[name]
            for name in ("primal-dual", "exp-num", "pga", "accelerated-exp-num")
        },
    ),
    Goal(PENALIZED, 'paths="all"', UNTIERED | _PENALTY | _ALL_PATHS, _BUSHES, " over every path"),
    Goal(
        LEAST_PENALTY,
        "balance",
        _FIXED_WITH_PENALTY,
        {"primal-dual": "primal_dual.least_penalty.LeastPenaltyMethod"},
        " for balance",
    ),
    Goal(
        LEAST_PENALTY,
        'balance with paths="all"',
        _FIXED_WITH_PENALTY | _ALL_PATHS,
        _BUSHES,
        " for balance over every path",
    ),
)
AUTOMATIC = ("primal-dual", "dual-newton", "dual-coordinate", "primal-coordinate")  # for `FAIR`
ACROSS_RANKS = frozenset({Capability.MINIMUM, Capability.COST, Capability.UTILITY}) | _PENALTY
_METHOD_NAMES = ("auto", *dict.fromkeys(each for goal in GOALS for each in goal.methods))


def choose_goal(problem: Problem, ranks: Ranks, formulation: Formulation = SHARING) -> Goal:
    """The goal for this problem's routing. Sharing at α = ∞ is max-min fairness."""
    if formulation is SHARING and _is_max_min(problem, ranks):
        formulation = MAX_MIN
    goals = [goal for goal in GOALS if goal.formulation is formulation.of(problem)]
    routing = problem.capabilities & _ALL_PATHS
    return next((goal for goal in goals if routing <= goal.supports), goals[0])


def require_solvable(problem: Problem, goal: Goal, method: str, ranks: Ranks) -> None:
    """Refuse what the goal, the method or a group of processes does not support."""
    present = problem.capabilities
    if ranks.size > 1 and len({*chain(*ranks.exchange(problem.tier[:1].tolist()))}) > 1:
        present |= {Capability.TIER}
    # Tiers are solved in turn by the default method, with the earlier rates as minimums.
    in_turn = {Capability.TIER} if Capability.MINIMUM in goal.supports else set()
    subject = f"a solve with {goal.needs}" if goal.formulation.session_term.elastic else goal.needs
    require_support(present, goal.supports | in_turn, subject)
    name, kind = find_method(method, goal)
    cure = f"use {option('method', 'auto')}" if method != "auto" else ""
    in_turn = in_turn if name == goal.default else set()
    require_support(present, kind.supports | in_turn, f'method "{name}"', cure)
    if ranks.size > 1:
        require_support(present, ACROSS_RANKS, "a solve on several processes", "use one process")
        if not kind.distributed:
            raise InputError(f'method "{name}" runs in one process only: use method "auto"')


def picks_by_size(goal: Goal, problem: Problem, ranks: Ranks) -> bool:
    """Whether "auto" may mean any of `AUTOMATIC`, and not only the goal's default."""
    return goal is FAIR and not ranks.any(bool(problem.capabilities))


def automatic_method(goal: Goal, instance: Instance) -> str:
    """What "auto" means, now that the problem has been prepared."""
    if picks_by_size(goal, instance.problem, instance.ranks):
        return quickest_method(instance)
    return goal.default


def check_method(name: object) -> None:
    if not isinstance(name, str) or name not in _METHOD_NAMES:
        raise InputError(f"method is {name!r}: choose from {', '.join(_METHOD_NAMES)}")


def find_method(name: str, goal: Goal) -> tuple[str, type[Method]]:
    """The method's own name, and its class, which is imported only now."""
    check_method(name)
    name = goal.default if name == "auto" else name
    if name not in goal.methods:
        needs = next(other.needs for other in GOALS if name in other.methods)
        needs = "hard capacities" if goal.formulation is PENALIZED else needs
        needs = "given paths" if Capability.ALL_PATHS in goal.supports else needs
        raise InputError(f'method "{name}" needs {needs}: for {goal.needs} use method "auto"')
    module, _, kind = goal.methods[name].rpartition(".")
    return name, getattr(import_module(f"torchnum.solvers.methods.{module}"), kind)


def _is_max_min(problem: Problem, ranks: Ranks) -> bool:
    infinite = set(ranks.exchange(problem.is_max_min if problem.num_sessions else None))
    if {True, False} <= infinite:
        raise InputError(
            "alpha is inf on some ranks and finite on others: max-min fairness holds for all "
            "sessions or for none"
        )
    return True in infinite
