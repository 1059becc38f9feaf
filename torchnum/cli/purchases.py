"""The steps of `torchnum plan`, and the purchase list that it prints."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click
from rich.table import Table

from torchnum.cli import steps, terminal
from torchnum.cli.flags import Failing, Routing, given
from torchnum.collectives import Ranks
from torchnum.distributed import launch
from torchnum.errors import InputError
from torchnum.io.report.display import printable, quantity, shorten
from torchnum.io.report.summary import to_json
from torchnum.io.report.verdict import reaction_in_words
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.names import NodeIndex
from torchnum.networks.build import counted
from torchnum.networks.network import Network
from torchnum.planning import report
from torchnum.planning.api import plan
from torchnum.planning.result import Plan
from torchnum.solvers.solution import Status
from torchnum.storage import is_archive

if TYPE_CHECKING:
    from torchnum.cli.commands.plan import PlanRequest

_PURCHASES, _CUTS = 30, 5  # rows that are printed
_UNBUILT = "A candidate is left unbuilt, so a search would find other paths than the plan's."
_LISTED = f"{_UNBUILT} network.json lists them: check it without --paths."
_LISTED_APART = f"{_UNBUILT} Check network.json with paths.csv as its --path-file."
_ENDED = (Status.OPTIMAL, Status.FEASIBLE)


def run(request: "PlanRequest", notices: list[str]) -> bool:
    """Plan, write and print. Returns whether the search has ended."""
    _check(request)
    price, column = _price(request.price, request.price_attribute)
    series = steps.load_series(replace(request, price_attribute=column), Ranks())
    names = ("limit", "unit", "routing", "tol", "max_iter", "time_limit")
    keywords = {name: value for name in names if (value := getattr(request, name)) is not None}
    keywords |= given(request, Routing) | given(request, Failing)
    barred = [_edge(each, series.network) for each in request.barred]
    with terminal.working("Planning"):
        result = plan(series, price=price, barred=barred, **keywords)
    try:
        with terminal.working("Writing results"):
            if request.out:
                report.write(result, request.out, notices)
            if request.plot:
                result.plot(request.plot)
    finally:  # a full disk must not cost the summary too
        _show(request, result, notices)
    return result.status in _ENDED


def _check(request: "PlanRequest") -> None:
    if launch.is_shared():
        raise InputError("plan runs in one process: run it without torchrun")
    if is_archive(request.source):
        raise InputError(
            f"{request.source} is a saved problem, which has no edges to upgrade; give the network"
        )
    steps.check_paths(request)
    steps.check_outputs(request, report.files)
    steps.set_up_torch(request)


def _price(text: str | None, column: str | None) -> tuple[float | str, str | None]:
    """The keyword of `plan`, and the column to read the prices from."""
    if text is None or text in ("length", "file", "modules"):
        return text or ("file" if column else 1.0), column
    if not text.strip():
        raise InputError("--price is empty: give a number, length, file, modules or a column")
    try:
        return float(text), column
    except ValueError:
        return "file", text


def _edge(text: str, network: Network) -> Any:
    """The ids of two nodes, or else the name of a circuit or a node."""
    index = NodeIndex(network.nodes)
    if len(hops := split_path(text, index)) != 2 or not all(hop in index for hop in hops):
        return text
    return tuple(network.nodes.ids[at] for at in index.find(hops, lambda _: "--barred"))


def _show(request: "PlanRequest", result: Plan, notices: list[str]) -> None:
    summary = report.summarize(result, notices)
    if request.json:
        click.echo(to_json(summary))
        return
    network, notes = result.network, result.network.notices
    priced = request.price or request.price_attribute or request.unit == "modules"
    if not priced and network.price is not None:
        notes += ("Every edge has the price 1. For the file's own prices, add --price file.",)
    if request.out and network.paths is not result.cases.network.paths:
        notes += (_LISTED if len(result.cases.times) == 1 else _LISTED_APART,)
    tables = [_figures(result)]
    tables += [_purchases(result)] if result.purchases else []
    tables += [_cut_off(summary["cut_off"], network.unit)] if result.cut_off else []
    terminal.print_sections(
        summary | {"paths": None, "fits": summary["fits"] or None}, tables, notes
    )


def _figures(result: Plan) -> Table:
    table = Table.grid(padding=(0, 3))
    if result.status in _ENDED:
        table.add_row("Status", result.status.value, style="green")
    else:
        table.add_row(
            "Status", f"{result.status} (stopped early; the plan suffices)", style="yellow"
        )
    table.add_row("Cost", f"{report.money(result.cost)} ({report.distance(result)})")
    table.add_row(
        "Routing", reaction_in_words(result.reaction, failures=bool(result.cases.failures))
    )
    table.add_row("Time", f"{result.seconds:,.2f} s")
    return table


def _purchases(result: Plan) -> Table:
    table, unit = Table(box=None, padding=(0, 3, 0, 0), pad_edge=False), result.network.unit
    table.add_column("Edge", overflow="fold")
    for heading in ("Now", "Add", "Cost"):
        table.add_column(heading, justify="right")
    table.add_column("Forced by", overflow="fold")
    for each in result.purchases[:_PURCHASES]:
        cause = (each.failure or "no failure") + (f" at {each.time}" if each.time else "")
        table.add_row(
            _text(each.edge),
            quantity(each.capacity, unit),
            report.amount(each, unit),
            report.money(each.cost),
            _text(cause),
        )
    if rest := result.purchases[_PURCHASES:]:
        cost = report.money(sum(each.cost for each in rest))
        table.add_row(f"and {len(rest):,} more", "", "", cost, "--out lists them all")
    return table


def _cut_off(rows: list[dict[str, Any]], unit: str) -> Table:
    table = Table(box=None, padding=(0, 3, 0, 0), pad_edge=False)
    table.add_column("Cuts sessions off", overflow="fold")
    for heading in ("Sessions", "Demand"):
        table.add_column(heading, justify="right")
    for row in sorted(rows, key=lambda row: -row["demand"])[:_CUTS]:
        name = _text(row["failure"] or "no failure")
        table.add_row(name, f"{row['sessions']:,}", quantity(row["demand"], unit))
    if len(rows) > _CUTS:
        table.add_row(f"and {counted(len(rows) - _CUTS, 'more failure')}")
    return table


def _text(name: str) -> str:
    return shorten(printable(name), 120)
