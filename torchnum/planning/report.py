"""A plan as a summary and as files."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnum.io.report.display import csv_cell, percent, quantity
from torchnum.io.report.summary import FORMAT_VERSION, to_json
from torchnum.io.write_network import listed_paths, network_json
from torchnum.networks.build import counted
from torchnum.storage import StrPath, atomic_writes, check_destination

if TYPE_CHECKING:
    from torchnum.planning.result import Plan, Purchase

_FILES = ("purchases.csv", "cut_off.csv", "paths.csv", "network.json", "summary.json")
_COLUMNS = (
    *("edge", "source", "target", "capacity", "added", "cost"),
    *("failure", "time", "modules", "links"),
)
_PATH_COLUMNS = ("source", "target", "path", "circuits")


def files(folder: StrPath) -> list[Path]:
    return [Path(folder, name) for name in _FILES]


def summarize(plan: "Plan", notices: Iterable[str] = ()) -> dict[str, Any]:
    network, cases = plan.network, plan.cases
    peak = cases.demand.max(0)
    return {
        "format_version": FORMAT_VERSION,
        "verdict": verdict(plan),
        "fits": not (plan.purchases or plan.cut_off),
        "network": network.name,
        "unit": network.unit or None,
        "nodes": network.num_nodes,
        "links": network.num_links,
        "sessions": network.num_sessions,
        "failures": len(cases.failures),
        "snapshots": len(cases.times),
        "limit": plan.limit,
        "reaction": plan.reaction,
        "status": plan.status.value,
        "cost": plan.cost,
        "lower_bound": plan.lower_bound,
        "gap": plan.gap,
        "iterations": plan.iterations,
        "seconds": plan.seconds,
        "added": sum(each.added for each in plan.purchases),
        "purchases": [each._asdict() for each in plan.purchases],
        "cut_off": [
            {"failure": name, "sessions": len(sessions), "demand": float(peak[sessions].sum())}
            for name, sessions in plan.cut_off.items()
        ],
        "warnings": list(notices),
        "notices": list(network.notices),
    }


def verdict(plan: "Plan") -> str:
    cases = plan.cases
    scope = [counted(len(cases.failures), "failure")] if cases.failures else []
    scope += [counted(len(cases.times), "snapshot")] if len(cases.times) > 1 else []
    within = f"within {100 * plan.limit:g}%" + (f" over {' and '.join(scope)}" if scope else "")
    but = ", but some sessions are cut off whatever is bought" if plan.cut_off else ""
    if not plan.purchases:
        return f"Nothing to buy: every link stays {within}{but}."
    total = quantity(sum(each.added for each in plan.purchases), plan.network.unit)
    edges = counted(len(plan.purchases), "edge")
    return f"Add {total} on {edges}, for {money(plan.cost)}. Every link then stays {within}{but}."


def money(cost: float) -> str:
    return f"{cost:,.0f}" if 1e3 <= cost < 1e12 else f"{cost:.4g}"


def distance(plan: "Plan") -> str:
    """From the bound."""
    if plan.gap == np.inf:
        return "there is no lower bound yet"
    if plan.gap < 1e-9:
        return "nothing cheaper suffices"
    return f"{percent(plan.gap)} above the lower bound of {money(plan.lower_bound)}"


def amount(purchase: "Purchase", unit: str) -> str:
    """What to order, such as "2 x 100 Gbit/s"."""
    parts = [f"{count:,} x {quantity(size, unit)}" for count, size in purchase.modules]
    return " + ".join(parts) or quantity(purchase.added, unit)


def write(plan: "Plan", folder: StrPath, notices: Iterable[str] = ()) -> None:
    """The demands of a series stay in their own files, so its paths get one too."""
    is_series = len(plan.cases.times) > 1
    contents: dict[str, Iterable[bytes]] = {
        "purchases.csv": _table(_COLUMNS, map(_cells, plan.purchases)),
        "cut_off.csv": _table(("failure", "session", "source", "target", "demand"), _cut_off(plan)),
        "network.json": network_json(plan.network, demands=not is_series),
        "summary.json": [f"{to_json(summarize(plan, notices))}\n".encode()],
    }
    if is_series and plan.network.paths is not None:
        contents["paths.csv"] = _table(_PATH_COLUMNS, _paths(plan))
    paths = [Path(folder, name) for name in contents]
    for path in paths:
        check_destination(path)
    with atomic_writes(paths) as opened:
        for file, chunks in zip(opened, contents.values(), strict=True):
            file.writelines(chunks)


def _table(columns: Iterable[str], rows: Iterable[Iterable[Any]]) -> Iterator[bytes]:
    yield f"{','.join(columns)}\n".encode()
    for row in rows:
        cells = (csv_cell(each) if isinstance(each, str) else repr(each) for each in row)
        yield f"{','.join(cells)}\n".encode()


def _cells(purchase: "Purchase") -> tuple[Any, ...]:
    modules = " + ".join(f"{count} x {size:.15g}" for count, size in purchase.modules)
    return *purchase[:-2], modules, " ".join(map(str, purchase.links))


def _cut_off(plan: "Plan") -> Iterator[tuple[Any, ...]]:
    names, (source, target) = plan.network.nodes.names(), plan.network.endpoints()
    peak = plan.cases.demand.max(0).tolist()
    for failure, sessions in plan.cut_off.items():
        for at in sessions.tolist():
            yield failure, at, names[source[at]], names[target[at]], peak[at]


def _paths(plan: "Plan") -> Iterator[list[str]]:
    for _, cells in listed_paths(plan.network):
        yield [cells[heading] for heading in _PATH_COLUMNS]
