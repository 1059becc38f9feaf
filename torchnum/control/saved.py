"""An allocator's state, as a dictionary that `torch.load` opens with `weights_only=True`.

docs/control.md lists its entries.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchnum.control.arrivals import UTILITY
from torchnum.control.frame import ENDS, Frame
from torchnum.control.live import Answer, LiveProblem
from torchnum.control.table import Arrivals
from torchnum.errors import InputError
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import as_indices, as_vector
from torchnum.solvers.options import require_solution_of
from torchnum.solvers.solution import Solution, SourceFlows, Tier
from torchnum.solvers.state import Memory

FORMAT, VERSION = "torchnum-allocator", 1


def state_of(live: LiveProblem) -> dict[str, Any]:
    ids, table = live.ids(), live.table
    state: dict[str, Any] = {
        "ids": ids,
        "capacity": live.capacity,
        "sessions": {name: table.sessions[name] for name in live.frame.defaults},
        "widths": table.sessions["width"],
        "hops": table.paths["hops"],
        "cost": table.paths["cost"],
        "links": table.entries["link"],
        "values": table.entries["value"],
        "answer": live.answer(),
        "memory": vars(live.memory()),
    }
    about = {"format": FORMAT, "version": VERSION, "kind": _kind(live.frame)}
    return about | {"next_id": table.next_id} | _copied(state)


def restored(frame: Frame, state: Mapping[str, Any]) -> LiveProblem:
    """Nothing in `state` is trusted, since the kernels do not check their indices."""
    if not (isinstance(state, Mapping) and state.get("format") == FORMAT):
        raise InputError("state is not an allocator's: give what allocator.state_dict() returned")
    if state.get("version") != VERSION:
        raise InputError(
            f"state has format version {state.get('version')!r}, but this torchnum reads version "
            f"{VERSION}: upgrade torchnum"
        )
    if state.get("kind") != _kind(frame):
        raise InputError(
            f"state is of an allocator with {state.get('kind')}, but this one has {_kind(frame)}: "
            "make it as the other was made"
        )
    try:
        return _read(frame, state)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"state is damaged: {cause}") from None


def _kind(frame: Frame) -> str:
    """What a state must share with the allocator that loads it."""
    worth = "max-min fairness" if frame.defaults["alpha"] == np.inf else "alpha-fair utilities"
    if frame.utility is not None:
        family = any(name.startswith(UTILITY) for name in frame.defaults)
        worth = type(frame.utility).__name__ if family else "a function as the utility"
    routing = "listed paths" if frame.graph is None else "every path"
    links = "hard capacities" if frame.penalty is None else "a penalty"
    return f"{frame.num_links} links, {links}, {routing} and {worth}"


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, dict):
        return {name: _copied(each) for name, each in value.items()}
    if isinstance(value, tuple):
        named = hasattr(value, "_asdict")
        return _copied(value._asdict()) if named else [*map(_copied, value)]  # type: ignore[attr-defined]
    return value.to("cpu", copy=True) if isinstance(value, Tensor) else value


def _read(frame: Frame, state: Mapping[str, Any]) -> LiveProblem:
    ids, next_id = as_indices("ids", state["ids"]), int(state["next_id"])
    if (np.diff(ids, prepend=-1, append=next_id) <= 0)[1:].any() or next_id < 0:
        raise InputError("its ids do not rise")
    capacity = as_vector(
        "capacity",
        state["capacity"],
        frame.num_links,
        "link",
        dtype=frame.dtype,
        device=frame.device,
    )
    live = LiveProblem(frame, capacity)
    live.add(_sessions(frame, state, len(ids)))
    live.table.sessions.put("id", ids)
    live.table.next_id = next_id
    problem = live.problem()  # checks the numbers
    if (answer := state["answer"]) is not None:

        def amounts(name: str, values: Any, size: int, per: str) -> Tensor:
            return as_vector(
                name, values, size, per, finite=True, dtype=torch.float64, device=frame.device
            )

        paths, links = (problem.num_paths, "path"), (problem.num_links, "link")
        rates = amounts("rates", answer["rates"], *(len(ids), "session") if frame.graph else paths)
        tiers = tuple(
            Tier(**each | {"prices": amounts("prices", each["prices"], *links)})
            for each in answer["tiers"]
        )
        flows = answer["flows"] and SourceFlows(**answer["flows"])
        per_path, per_link = (
            {name: amounts(name, each, *size) for name, each in state["memory"][part].items()}
            for part, size in (("per_path", paths), ("per_link", links))
        )
        prices = amounts("prices", answer["prices"], *links)
        figures = {
            name: float(amounts(name, each, 1, "solve"))
            for name, each in state["memory"]["figures"].items()
        }
        if bool(per_path or per_link) != ("rates" in per_path and "prices" in per_link):
            raise InputError("its memory lacks the rates or the prices")
        live.remember(Answer(rates, prices, tiers, flows), Memory(per_path, per_link, figures))
        require_solution_of(problem, cast(Solution, live.warm_start()), "its answer")
    return live


def _sessions(frame: Frame, state: Mapping[str, Any], count: int) -> Arrivals:
    widths, hops, links = (as_indices(name, state[name]) for name in ("widths", "hops", "links"))
    values = as_vector(
        "values",
        state["values"],
        len(links),
        "entry",
        finite=True,
        dtype=torch.float64,
        device=torch.device("cpu"),
    )
    sizes = (len(widths), widths.sum(), hops.sum()) == (count, len(hops), len(links))
    if not (sizes and links.max(initial=-1) < frame.num_links and values.all()):
        raise InputError("its sessions, paths and links do not match")
    ptr = torch.from_numpy(np.append(0, hops.cumsum()))
    routes = Incidence(ptr, torch.from_numpy(links).int(), frame.num_links, values)
    per_session = {name: state["sessions"][name].numpy() for name in frame.defaults}
    if frame.graph and count:
        ends = np.concatenate([per_session[name].reshape(-1) for name in ENDS])
        if as_indices("its nodes", ends).max() >= frame.graph.num_nodes:
            raise InputError("a source or a target is not a node")
    return Arrivals(routes, widths, per_session, {"cost": state["cost"].numpy()})
