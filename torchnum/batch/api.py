"""`batch.solve` and `batch.balance`: check the request, run it, and hand back `Solutions`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from torchnum.batch.running import ranks_of, running
from torchnum.errors import InputError
from torchnum.model.batches import as_vectors, batch_shape
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.solvers.batch.engine import invalid_rows
from torchnum.solvers.batch.notices import Notices
from torchnum.solvers.batch.results import Solutions
from torchnum.solvers.batch.stream import Batch
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import BALANCING, SHARING, Formulation
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.options import Options, require_problem
from torchnum.solvers.solution import Solution

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def solve(
    problem: Problem,
    *,
    capacity: Any = None,
    weight: Any = None,
    demand: Any = None,
    warm_start: Solution | Solutions | None = None,
    skip_invalid: bool = False,
    process_group: "ProcessGroup | Literal['world'] | None" = None,
    **options: Any,
) -> Solutions:
    """Solve `problem` for many capacities, weights or demands at once.

    Each problem has its own certificate and status, and its answer is what `torchnum.solve` would
    give, to within `tol`. Ctrl-C keeps what is finished; the other answers are still feasible.

    Args:
        problem: The paths, the utility, and the numbers that are left out below.
        capacity, weight, demand: A row for each problem, or one row or number for all.
        warm_start: One solution for all, or the result of a batch of the same size.
        skip_invalid: Give a bad problem the status "invalid" and solve the others. By default it
            raises an `InputError` that names its place.
        process_group: Share the batch among these ranks, or those of torchrun for "world". Each
            passes the whole batch, and gets all the results.
        options: `method`, `tol`, `max_iter` for each problem, `time_limit` for all together,
            `progress`, `backend` and `keep_detours`, as in `torchnum.solve`.
    """
    given = {"capacity": capacity, "weight": weight, "demand": demand}
    return _run(SHARING, problem, given, warm_start, skip_invalid, process_group, options)


def balance(
    problem: Problem,
    *,
    capacity: Any = None,
    weight: Any = None,
    demand: Any = None,
    warm_start: Solution | Solutions | None = None,
    skip_invalid: bool = False,
    process_group: "ProcessGroup | Literal['world'] | None" = None,
    **options: Any,
) -> Solutions:
    """`torchnum.balance` for many capacities or demands at once. The keywords are `solve`'s.

    The result also has `utilisation` and `lower_bound`, and each of its items is a `Balance`.
    """
    given = {"capacity": capacity, "weight": weight, "demand": demand}
    return _run(BALANCING, problem, given, warm_start, skip_invalid, process_group, options)


def _run(
    formulation: Formulation,
    problem: Problem,
    given: dict[str, Any],
    warm_start: Any,
    skip_invalid: bool,
    process_group: Any,
    keywords: dict[str, Any],
) -> Solutions:
    ranks = ranks_of(process_group)
    with ranks.together():
        require_problem(problem)
        numbers = as_numbers(problem, given)
        size, options = len(numbers.demand), batch_options(keywords)
        batch = Batch(
            problem=problem,
            formulation=formulation,
            size=size,
            numbers=numbers.take,
            options=options,
        )
        batch = _with_start(batch, warm_start)
        batch.check()
        notices = Notices(size, "at [{}] of the batch".format, skip_invalid=skip_invalid)
        if not skip_invalid:  # a NaN in the last row should not cost the whole run
            for row in invalid_rows(numbers).nonzero().flatten().tolist():
                list(notices.watch(batch.pieces(range(row, row + 1))))
        results = Solutions(problem, formulation, size)
    with running(batch, ranks) as pieces:
        results.fill(notices.watch(pieces), batch.started)
    for message in notices.messages():
        ranks.warn(message)
    return results


def batch_options(keywords: dict[str, Any]) -> Options:
    for name in ("callback", "checkpoint", "checkpoint_every", "log_dir"):
        if keywords.get(name) is not None:
            raise InputError(
                f"a batch does not support {name}, which follows one solve's iterations: "
                "use it with torchnum.solve or torchnum.balance"
            )
    return Options(
        **{name: value for name, value in keywords.items() if name != "checkpoint_every"}
    )


def as_numbers(problem: Problem, given: dict[str, Any]) -> Numbers:
    """Broadcast, without copying."""
    vectors = {}
    for name, value in given.items():
        own, per = getattr(problem, name), "link" if name == "capacity" else "session"
        vectors[name] = own if value is None else as_vectors(name, value, len(own), per).detach()
        if vectors[name].dim() > 2:
            raise InputError(
                f"{name} has shape {tuple(vectors[name].shape)}, but a batch has one leading "
                "dimension: flatten the others into it"
            )
    size = batch_shape({name: each[..., :0].cpu() for name, each in vectors.items()}).numel()
    return Numbers(**{name: each.expand(size, -1) for name, each in vectors.items()})


def _with_start(batch: Batch, start: Any) -> Batch:
    if not isinstance(start, Solutions):
        return replace(batch, options=replace(batch.options, warm_start=start))
    if Capability.ALL_PATHS in batch.problem.capabilities:
        raise InputError("a batch over every path takes one solution as warm_start, not a batch")
    problem, shape = batch.problem, (*start.path_rates.shape, start.prices.shape[1])
    if shape != (wanted := (batch.size, problem.num_paths, problem.num_links)):
        raise InputError(
            f"warm_start has {shape} problems, paths and links, but the batch has {wanted}: it "
            "must come from the same paths, and be one solution or one for each problem"
        )
    return replace(batch, start=Point(start.path_rates, start.prices))
