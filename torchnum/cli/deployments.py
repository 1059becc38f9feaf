"""The steps of `torchnum deploy`, and the table of costs that it prints."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click
from rich.table import Table

from torchnum.cli import steps, terminal
from torchnum.cli.flags import Routing, given
from torchnum.collectives import Ranks
from torchnum.deploy import report
from torchnum.deploy.restrictions import Restrictions, deploy_series
from torchnum.deploy.result import ENDED
from torchnum.distributed import launch
from torchnum.errors import InputError
from torchnum.io.report.display import percent, quantity
from torchnum.io.report.summary import to_json
from torchnum.limits import limited
from torchnum.networks.build import counted
from torchnum.storage import is_archive

if TYPE_CHECKING:
    from torchnum.cli.commands.deploy import DeployRequest

_STATUS = {
    "optimal": "optimal",
    "feasible": "feasible (the bound is for any fractions, so whole parts may do no better)",
}


def run(request: "DeployRequest", notices: list[str]) -> bool:
    """Deploy, write and print. Returns whether the search has ended."""
    _check(request)
    cases = steps.cases_of(request, steps.load_series(request, Ranks()))
    default_risk = "mean" if request.limit is None else "worst"
    wanted = Restrictions(
        routing_keywords=given(request, Routing),
        risk=default_risk if request.risk is None else request.risk,
        tol=request.tol,
        parts=request.parts,
        max_paths=request.max_paths,
        in_service=request.routing,
        limit=request.limit,
        hold_out=request.hold_out or 0.0,
    )
    with (
        terminal.working("Finding the split"),
        steps.naming_links(cases.network),
        limited(request.time_limit),
    ):
        outcome = deploy_series(cases, wanted)
    summary = report.summarize(cases.series, wanted, outcome, notices)
    try:
        if request.out:
            report.write(cases.network, outcome, summary, request.out)
    finally:  # a full disk must not cost the summary too
        if request.json:
            click.echo(to_json(summary))
        else:
            hint = ["Add --out DIR to write the splits."] * (request.out is None)
            tables = [_figures(summary), _stages(summary)]
            terminal.print_sections(summary, tables, (*cases.network.notices, *hint))
    return steps.conclude(request, summary) or summary["status"] in ENDED


def _check(request: "DeployRequest") -> None:
    if launch.is_shared():
        raise InputError("deploy runs in one process: run it without torchrun")
    if is_archive(request.source):
        raise InputError(
            f"{request.source} is a saved problem, which has no names for a table of splits; give "
            "the network"
        )
    if isinstance(request.paths, str):
        raise InputError(
            f"deploy chooses among listed paths, not --paths {request.paths}; give a number"
        )
    steps.check_paths(replace(request, routing=None))  # the paths in service join the candidates
    steps.check_outputs(request, report.files)
    steps.set_up_torch(request)


def _figures(summary: dict[str, Any]) -> Table:
    table, status, unit = Table.grid(padding=(0, 3)), summary["status"], summary["unit"] or ""
    if status == "feasible" and summary["limit"] and not summary["fits"]:
        table.add_row("Status", "ended (no split in whole parts was found within the limit)")
    else:
        table.add_row("Status", _STATUS.get(status, f"{status} (this is the best split so far)"))
    if summary["minimized"] == "moved":
        what, bound = "the traffic that moves", quantity(summary["lower_bound"], unit)
    else:
        what, bound = _risk_in_words(summary), percent(summary["lower_bound"])
    table.add_row("Minimized", what)
    table.add_row("Gap", f"{summary['gap']:.1e} (lower bound {bound})")
    if summary["held_out"]:
        table.add_row("Held out", f"the last {counted(summary['held_out'], 'snapshot')}")
    if summary["moved"] is not None:
        moved, demand = (quantity(summary[key], unit) for key in ("moved", "demand"))
        table.add_row("Traffic moved", f"{moved} of {demand} ({_share(summary['moved'], summary)})")
    return table


def _risk_in_words(summary: dict[str, Any]) -> str:
    if summary["snapshots"] == 1:
        return "the worst utilisation"
    risk = summary["risk"]
    figure = risk if isinstance(risk, str) else f"mean of the highest {100 * (1 - risk):.3g} %"
    return f"the {figure} of the snapshots' worst utilisations"


def _share(traffic: float, summary: dict[str, Any]) -> str:
    return percent(traffic / (summary["demand"] or 1))


def _stages(summary: dict[str, Any]) -> Table:
    """A row adds its restriction to those above it."""
    columns = {"Mean": "mean", "Worst": "worst"} if summary["snapshots"] > 1 else {"Worst": "worst"}
    if not isinstance(summary["risk"], str):
        columns["Tail"] = "value"
    columns |= {"Cost": "cost", "Paths": "paths"}
    if summary["moved"] is not None:
        columns["Moved"] = "moved"
    if summary["held_out"]:
        columns |= {"Held-out mean": "held_out_mean", "Held-out worst": "held_out_worst"}
    formats = {
        "cost": lambda cost: f"{round(cost, 4) + 0.0:+.2%}",
        "paths": "{:,}".format,
        "moved": lambda moved: _share(moved, summary),
    }
    table = Table(box=None, padding=(0, 3, 0, 0), pad_edge=False)
    table.add_column("Restriction")
    for heading in columns:
        table.add_column(heading, justify="right")
    for stage in filter(None, [*summary["stages"], summary["in_service"]]):
        cells = (
            "" if stage.get(key) is None else formats.get(key, percent)(stage[key])
            for key in columns.values()
        )
        table.add_row(
            stage["name"], *cells, style="dim" if stage is summary["in_service"] else None
        )
    return table
