"""Whether to solve a batch together, on which backend, and in chunks of what size."""

from collections.abc import Callable
from typing import NamedTuple

from torchnum.kernels import cache
from torchnum.kernels.threads import thread_count
from torchnum.model.problem import Problem
from torchnum.solvers.batch import iteration
from torchnum.solvers.batch.goal import BatchGoal
from torchnum.solvers.batch.paths import Paths
from torchnum.solvers.batch.samples import Samples, Schedule, State
from torchnum.solvers.options import Options

_SLOTS = 8  # `kernels.batch.packs.WIDTH`, which would load Numba
_FEWEST = 3  # samples: the single solver is as quick on fewer
_LARGEST = 250_000  # paths: eight such problems at once outgrow the cache, and soon the memory
_LARGEST_SWEPT = 50_000  # paths: beyond this, the coordinate methods are quicker one by one
_WIDEST = 64  # paths per session: the kernels' work grows with its square
_WORTH_LOADING = 1000  # paths over all samples: less is solved in torch before Numba has loaded
_FEWEST_IN_CHUNK = 4 * _SLOTS  # or most slots would wait for the last few samples
_CPU_CHUNK, _DEVICE_CHUNK = 2**18, 2**25  # numbers in each of a chunk's tensors


class Plan(NamedTuple):
    paths: Paths
    converge: Callable[[Samples, State, Schedule], State]
    chunk: int  # samples
    lanes: int  # chunks at a time
    interim: bool = False  # the kernels would be quicker, and are being compiled


def plan(problem: Problem, goal: BatchGoal, options: Options, size: int) -> Plan | None:
    """None if the samples are better solved one at a time, or must be."""
    plain = not problem.capabilities and options.method in ("auto", "primal-dual")
    fits = 0 < problem.num_paths <= _LARGEST and problem.num_links > 0
    template = goal.template(problem) if plain and fits and size >= _FEWEST else None
    if template is None:
        return None
    on_cpu = problem.device.type == "cpu"
    if options.backend == "numba" and not on_cpu:
        return None  # which the single solver refuses
    widest, work = int(problem.session.bincount().max()), size * problem.num_paths
    swept = on_cpu and options.method == "auto" and options.backend != "torch" and not goal.game
    if swept and problem.num_paths > _LARGEST_SWEPT and _suits_sweeps(problem, widest):
        return None
    pays = on_cpu and widest <= _WIDEST and work >= _WORTH_LOADING
    fused = options.backend == "numba" or (options.backend == "auto" and pays)
    if fused and cache.is_usable("batch", insist=options.backend == "numba"):
        return _compiled(template, size)
    row = max(problem.routes.num_entries, problem.num_paths, problem.num_links)
    chunk = (4 * _CPU_CHUNK if on_cpu else _DEVICE_CHUNK) // row
    return Plan(Paths(template), iteration.converge, max(chunk, 1), 1, interim=fused)


def _suits_sweeps(problem: Problem, widest: int) -> bool:
    return widest == 1 if problem.alpha.any() else bool(problem.demand.isfinite().all())


def _compiled(problem: Problem, size: int) -> Plan | None:
    from torchnum.solvers.batch import compiled  # loads Numba

    paths = compiled.CompiledPaths(problem)
    if paths.forest.flat:
        return None
    lanes = min(thread_count(), -(-size // _SLOTS))
    most = max(_CPU_CHUNK // max(problem.num_paths, problem.num_links), _FEWEST_IN_CHUNK)
    rounds = -(-size // (lanes * most))
    return Plan(paths, compiled.converge, -(-size // (lanes * rounds)), lanes)
