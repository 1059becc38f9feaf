"""Whether to solve a batch together, on which backend, and in chunks of what size."""

from math import inf
from typing import NamedTuple

from torchnum.collectives import Ranks
from torchnum.kernels import cache
from torchnum.kernels.threads import thread_count
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.solvers.backends.choice import WIDEST
from torchnum.solvers.batch import iteration
from torchnum.solvers.batch.state import Converge
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.presolve import Formulation
from torchnum.solvers.methods.suitability import sweeping_method
from torchnum.solvers.options import Options

_SUPPORTS = frozenset({Capability.MINIMUM, Capability.COST, Capability.UTILITY})
_SLOTS = 8  # `kernels.batch.packs.WIDTH`, which would load Numba
_FEWEST = 3  # samples: the single solver is as quick on fewer
_LARGEST = 250_000  # paths: eight such problems at once outgrow the cache, and soon the memory
_LARGEST_SWEPT = 50_000  # paths: beyond this, the coordinate methods are quicker one by one
_WORTH_LOADING = 1000  # paths over all samples: less is solved in torch before Numba has loaded
_FEWEST_IN_CHUNK = 4 * _SLOTS  # or most slots would wait for the last few samples
_CPU_CHUNK, _DEVICE_CHUNK = 2**18, 2**25  # numbers in each of a chunk's tensors


class Plan(NamedTuple):
    routing: ListedPaths
    converge: Converge
    chunk: int  # samples
    lanes: int  # chunks at a time
    interim: bool = False  # the kernels would be quicker, and are being compiled


def plan(problem: Problem, formulation: Formulation, options: Options, size: int) -> Plan | None:
    """None if the samples are better solved one at a time, or must be."""
    elastic, on_cpu = formulation.session_term.elastic, problem.device.type == "cpu"
    fits = size >= _FEWEST and 0 < problem.num_paths <= _LARGEST and problem.num_links > 0
    if not (fits and options.method in ("auto", "primal-dual") and _is_supported(problem, elastic)):
        return None
    if options.backend == "numba" and not on_cpu:
        return None  # which the single solver refuses
    widest, work = int(problem.session.bincount().max()), size * problem.num_paths
    swept = on_cpu and options.method == "auto" and options.backend != "torch" and elastic
    if swept and problem.num_paths > _LARGEST_SWEPT and _suits_sweeps(problem, widest):
        return None
    pays = on_cpu and widest <= WIDEST and work >= _WORTH_LOADING
    fused = options.backend == "numba" or (options.backend == "auto" and pays)
    if fused and cache.is_usable("batch", insist=options.backend == "numba"):
        return _compiled(problem, size)
    row = max(problem.routes.num_entries, problem.num_paths, problem.num_links)
    chunk = (4 * _CPU_CHUNK if on_cpu else _DEVICE_CHUNK) // row
    routing = ListedPaths(problem, None, "torch", Ranks())
    return Plan(routing, iteration.converge, max(chunk, 1), 1, interim=fused)


def _is_supported(problem: Problem, elastic: bool) -> bool:
    """Linear sessions among curved ones mostly need the interior-point method to finish."""
    if not elastic:
        return problem.capabilities.isdisjoint({Capability.ALL_PATHS, Capability.PENALTY})
    alpha = problem.alpha
    mixed = bool((alpha == 0).any() and alpha.any())
    return problem.capabilities <= _SUPPORTS and not (mixed or (alpha == inf).any())


def _suits_sweeps(problem: Problem, widest: int) -> bool:
    if problem.capabilities:
        return False
    return bool(sweeping_method(problem.routes, widest == 1, problem.alpha, problem.demand))


def _compiled(problem: Problem, size: int) -> Plan | None:
    from torchnum.solvers.backends.rows import RowsBackend  # loads Numba
    from torchnum.solvers.batch import compiled

    routing = ListedPaths(problem, None, RowsBackend, Ranks())
    assert isinstance(routing.backend, RowsBackend)
    if routing.backend.forest.flat:
        return None
    lanes = min(thread_count(), -(-size // _SLOTS))
    most = max(_CPU_CHUNK // max(problem.num_paths, problem.num_links), _FEWEST_IN_CHUNK)
    rounds = -(-size // (lanes * most))
    return Plan(routing, compiled.converge, -(-size // (lanes * rounds)), lanes)
