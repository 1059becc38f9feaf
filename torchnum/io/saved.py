"""Problems and solutions on disk. A loaded file is checked like any other input."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.io.report.answer import to_numpy
from torchnum.model.capabilities import Capability, require_support
from torchnum.model.every_path import MOST_NODES, EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.penalties.base import Penalty, built_in
from torchnum.model.problem import Problem
from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.model.utilities.shifted_log import ShiftedLog
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.solution import (
    Balance,
    Check,
    Solution,
    SourceFlows,
    Status,
    Tier,
)
from torchnum.storage import Archive, StrPath, check_destination, read_archive, write_archive

VERSIONS = {"problem": 4, "solution": 4, "balance": 4}
"""The newest of each kind. A file has the oldest version that can hold it."""
_WITH_POLICIES, _OVER_EVERY_PATH, _WITH_PENALTY = 2, 3, 4
Saved = TypeVar("Saved", bound=Problem | Solution)

_PER_SESSION = ("weight", "demand", "alpha")
_VECTORS = ("rates", "path_rates", "prices", "loads")
_POLICIES = ("minimum", "tier", "cost")
_UTILITIES: dict[str, type[Utility]] = {
    "alpha-fair": AlphaFair,
    "piecewise-linear": PiecewiseLinear,
    "shifted-log": ShiftedLog,
}
_SAVED = frozenset(Capability) - {Capability.FUNCTION}
_ENDS = ("tail", "head", "source", "target")
_FIGURES = {
    "utility": float,
    "dual_bound": float,
    "gap": float,
    "iterations": int,
    "seconds": float,
}
_BALANCE_FIGURES = {**_FIGURES, "utilisation": float, "lower_bound": float}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def save(value: Problem | Solution, path: StrPath) -> None:
    """Save a problem or a solution, atomically and without pickle. `.npz` is the usual ending."""
    if isinstance(value, Problem):
        archive = _pack_problem(value)
    elif isinstance(value, Solution):
        archive = _pack_solution(value)
    else:
        raise InputError(f"save takes a Problem or a Solution first, not a {type(value).__name__}")
    check_destination(path)
    write_archive(path, archive)


def load(path: StrPath) -> Problem | Solution:
    """Load what `save` wrote, on the CPU and in the precision that it had."""
    return load_as(path, Problem, Solution)


def load_as(path: StrPath, *kinds: type[Saved]) -> Saved:
    """Load a file that must hold one of `kinds`."""
    names = [kind.__name__.lower() for kind in kinds] + ["balance"] * (Solution in kinds)
    archive = read_archive(path, {name: VERSIONS[name] for name in names})
    unpack: Any = _unpack_problem if archive.kind == "problem" else _unpack_solution
    try:
        return unpack(archive)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid {archive.kind} ({fault}); save it again") from None


def _pack_problem(problem: Problem) -> Archive:
    if Capability.FUNCTION in problem.capabilities:
        raise InputError(
            "save does not support a torch function as the utility, since only pickle could hold "
            "it: use one of torchnum.utilities, or save problem.replace(alpha=1) and give the "
            "function to replace(utility=...) after loading"
        )
    require_support(problem.capabilities, _SAVED, "save")
    routes = problem.routes
    tensors = {"ptr": routes.ptr, "links": routes.links, "session": problem.session}
    tensors["capacity"] = problem.capacity
    if routes.values is not None:
        tensors["values"] = routes.values
    if routes.link_lengths is not None:
        tensors["link_lengths"] = routes.link_lengths
    policies = [name for name in _POLICIES if getattr(problem, name).any()]
    for name in (*_PER_SESSION, *policies):
        vector = getattr(problem, name)
        tensors[name] = vector[0] if len(vector) and (vector == vector[0]).all() else vector
    metadata = {
        "num_links": problem.num_links,
        "num_sessions": problem.num_sessions,
        "dtype": str(problem.dtype).removeprefix("torch."),
    }
    if isinstance(utility := problem.utility, Utility):
        metadata["utility"] = _family(utility)
        parameters = utility.current(problem.device).parameters()
        tensors |= {f"utility_{name}": each for name, each in parameters.items()}
    version = 1 if utility is None and not policies else _WITH_POLICIES
    if isinstance(routes, EveryPath):
        tensors |= {name: getattr(routes, name) for name in _ENDS}
        metadata["num_nodes"], version = routes.num_nodes, _OVER_EVERY_PATH
    if (penalty := problem.penalty) is not None:
        if not isinstance(penalty, Penalty) or type(penalty) not in built_in().values():
            raise InputError(
                "save does not support a function of your own as the penalty, since only pickle "
                "could hold it: use one of torchnum.penalties, or save problem.replace(penalty=0) "
                "and give the function to replace(penalty=...) after loading"
            )
        parameters = penalty.current(problem.device).parameters()
        tensors |= {f"penalty_{name}": each for name, each in parameters.items()}
        metadata["penalty"], version = penalty.name, _WITH_PENALTY
    arrays = {name: to_numpy(tensor) for name, tensor in tensors.items()}
    return Archive("problem", version, metadata, arrays)


def _family(utility: Utility) -> str:
    for name, kind in _UTILITIES.items():
        if type(utility) is kind:
            return name
    raise InputError(f"save does not support a {type(utility).__name__}: use torchnum.utilities")


def _unpack_function(archive: Archive, part: str, kinds: Mapping[str, Any]) -> Any:
    """The utility or the penalty, if there is one."""
    if (family := archive.metadata.get(part)) is None:
        return None
    _require(family in kinds, f"its {part} is unknown")
    own = {name: array for name, array in archive.arrays.items() if name.startswith(f"{part}_")}
    return kinds[family](**{name.removeprefix(f"{part}_"): own[name] for name in own})


def _unpack_problem(archive: Archive) -> Problem:
    arrays, metadata = archive.arrays, archive.metadata
    num_links, num_sessions = metadata["num_links"], metadata["num_sessions"]
    _require(
        all(isinstance(count, int) and 0 <= count < 2**31 for count in (num_links, num_sessions)),
        "its sizes are impossible",
    )
    # `Problem` trusts a prepared incidence, and the kernels index with it unchecked.
    ptr, links = _vector(archive, "ptr", "i"), _vector(archive, "links", "i")
    _require(
        len(ptr) > 0 and ptr[0] == 0 and ptr[-1] == len(links) and (ptr[1:] >= ptr[:-1]).all(),
        "ptr does not divide links into paths",
    )
    _require(links.min(initial=0) >= 0 and links.max(initial=-1) < num_links, "a link is unknown")
    values = None
    if "values" in arrays:
        entries = _vector(archive, "values", "f", len(links))
        _require(((entries > 0) & (entries < np.inf)).all(), "values must be positive and finite")
        values = torch.from_numpy(entries)
    lengths = None
    if "link_lengths" in arrays:
        listed = _vector(archive, "link_lengths", "f", num_links)
        _require(((listed >= 0) & (listed < np.inf)).all(), "lengths must be finite and 0 or more")
        lengths = torch.from_numpy(listed).double()
    paths = torch.from_numpy(ptr).long(), torch.from_numpy(links).int()
    routes = Incidence(*paths, num_links, values, lengths)
    return Problem(
        _unpack_every_path(archive, lengths) if "num_nodes" in metadata else routes,
        _vector(archive, "capacity", "f", num_links),
        weight=arrays["weight"],
        demand=arrays["demand"],
        alpha=arrays["alpha"],
        minimum=arrays.get("minimum"),
        tier=arrays.get("tier"),
        cost=arrays.get("cost"),
        utility=_unpack_function(archive, "utility", _UTILITIES),
        penalty=_unpack_function(archive, "penalty", built_in()),
        session=arrays["session"],
        num_sessions=num_sessions,
        dtype=_DTYPES[metadata["dtype"]],
    )


def _unpack_every_path(archive: Archive, lengths: Tensor | None) -> EveryPath:
    nodes, sessions = archive.metadata["num_nodes"], archive.metadata["num_sessions"]
    _require(isinstance(nodes, int) and 0 <= nodes < MOST_NODES, "its sizes are impossible")
    if lengths is None:
        raise KeyError("link_lengths")
    sizes = zip(_ENDS, (len(lengths), len(lengths), sessions, sessions), strict=True)
    ends = [torch.from_numpy(_vector(archive, name, "i", size)).long() for name, size in sizes]
    _require(all(((each >= 0) & (each < nodes)).all() for each in ends), "a node is unknown")
    tail, head, source, target = ends
    _require((tail != head).all() and (source != target).all(), "a node leads to itself")
    return EveryPath(tail, head, lengths, source, target, nodes)


def _unpack_flows(archive: Archive) -> SourceFlows | None:
    if "flows_amount" not in archive.arrays:
        return None
    amount = _vector(archive, "flows_amount", "f")
    indices = [_vector(archive, f"flows_{name}", "i", len(amount)) for name in ("source", "link")]
    _require(all((each >= 0).all() for each in (amount, *indices)), "a flow is invalid")
    return SourceFlows(*map(torch.from_numpy, (*indices, amount)))


def _pack_solution(solution: Solution) -> Archive:
    balanced = isinstance(solution, Balance)
    stored, figures = ("balance", _BALANCE_FIGURES) if balanced else ("solution", _FIGURES)
    arrays = {name: to_numpy(getattr(solution, name)) for name in _VECTORS}
    # Numbers go in arrays, because JSON has no infinity.
    arrays |= {name: np.array(kind(getattr(solution, name))) for name, kind in figures.items()}
    for name in Check._fields:
        arrays[f"history_{name}"] = np.array([getattr(c, name) for c in solution.history], float)
    metadata = {"status": solution.status.value, "method": solution.method}
    if solution.tiers:
        *figures_of_tiers, prices = zip(*solution.tiers, strict=True)
        arrays["tier_figures"] = np.array(figures_of_tiers, float).T
        arrays["tier_prices"] = to_numpy(torch.stack(prices))
    version = _WITH_POLICIES if solution.tiers else 1
    if (flows := solution.flows) is not None:
        arrays |= {f"flows_{name}": to_numpy(each) for name, each in flows._asdict().items()}
        version = _OVER_EVERY_PATH
    if solution.penalty is not None:
        arrays["penalty"], version = np.array(solution.penalty), _WITH_PENALTY
    return Archive(stored, version, metadata, arrays)


def _unpack_tiers(archive: Archive, num_links: int) -> tuple[Tier, ...]:
    if "tier_figures" not in archive.arrays:
        return ()
    figures, prices = archive.arrays["tier_figures"], archive.arrays["tier_prices"]
    _require(figures.ndim == 2 and prices.shape[1:] == (num_links,), "a tier has the wrong shape")
    _require(prices.dtype in (np.float32, np.float64) and (prices >= 0).all(), "a price is invalid")
    rows = zip(figures.astype(float).tolist(), torch.from_numpy(prices), strict=True)
    return tuple(Tier(int(tier), value, bound, gap, own) for (tier, value, bound, gap), own in rows)


def _unpack_solution(archive: Archive) -> Solution:
    def amounts(name: str, size: int | None = None) -> Tensor:
        array = _vector(archive, name, "f", size)
        _require((array >= 0).all(), f"{name} holds NaN or a negative number")
        return torch.from_numpy(array)

    loads = amounts("loads")
    columns = [_vector(archive, f"history_{name}", "f").tolist() for name in Check._fields]
    balanced = archive.kind == "balance"
    result, figures = (Balance, _BALANCE_FIGURES) if balanced else (Solution, _FIGURES)
    return result(
        rates=amounts("rates"),
        path_rates=amounts("path_rates"),
        prices=amounts("prices", len(loads)),
        loads=loads,
        status=Status(archive.metadata["status"]),
        method=str(archive.metadata["method"]),
        history=tuple(Check(int(first), *rest) for first, *rest in zip(*columns, strict=True)),
        tiers=_unpack_tiers(archive, len(loads)),
        flows=_unpack_flows(archive),
        penalty=float(archive.arrays["penalty"].item()) if "penalty" in archive.arrays else None,
        **{name: kind(archive.arrays[name].item()) for name, kind in figures.items()},
    )


def _vector(archive: Archive, name: str, kind: str, size: int | None = None) -> np.ndarray:
    array = archive.arrays[name]
    right_type = array.dtype.kind == kind and array.dtype.itemsize in (4, 8)
    _require(right_type, f"{name} has the wrong type")
    _require(array.ndim == 1 and size in (None, array.size), f"{name} has the wrong shape")
    return array


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
