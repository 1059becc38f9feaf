"""What the command shows. Text from files goes through `printable` and never through markup."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from torchnum.cli import findings
from torchnum.distributed import launch
from torchnum.errors import NUMWarning
from torchnum.io.report.display import percent, printable, quantity
from torchnum.io.report.verdict import REOPTIMISED, reaction_in_words
from torchnum.networks.build import counted

_NEGLIGIBLE = 1e-4  # a gap
_VERDICTS = {True: "bold green", False: "bold red", None: "bold yellow"}
_STOPS = {
    "max_iter": "stopped at the iteration limit",
    "time_limit": "stopped at the time limit",
    "interrupted": "stopped by Ctrl-C",
    "imprecise": "the gap is met, but rounding hides whether every session is right",
}


def complain(message: str) -> None:
    click.echo("\n".join(map(printable, message.split("\n"))), err=True)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Show warnings as plain lines when they happen, and keep torchnum's own for the summary."""
    notices: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not launch.is_first():
            return
        if not issubclass(category, NUMWarning):
            complain(f"Warning: {message}")
        elif (notice := str(message)) not in notices:
            complain(f"Warning: {notice}")
            notices.append(notice)

    with warnings.catch_warnings():
        warnings.simplefilter("always", NUMWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # nothing that a user could mend
        warnings.showwarning = show
        yield notices


@contextmanager
def working(label: str) -> Iterator[None]:
    """A spinner on a terminal, and nothing anywhere else."""
    if not (sys.stderr.isatty() and launch.is_first()):
        yield
        return
    with Console(stderr=True).status(label, refresh_per_second=4):
        yield


def print_summary(summary: dict[str, Any], notices: tuple[str, ...] = ()) -> None:
    links = [_dearest_links(summary)] if summary["dearest_links"] else []
    tiers = [_tiers(summary)] if "tiers" in summary else []
    hot = [findings.hottest_links(summary)] if summary["hot_links"] else []
    if "best_utilisation" in summary:  # the prices are those of the best splits
        hot, links = [findings.hottest_links(summary)] * bool(summary["hottest_links"]), []
    tables = _figures(summary), *findings.change(summary), *hot, *tiers, *links
    print_sections(summary, [*tables, *findings.explanations(summary)], notices)


def print_sections(summary: dict[str, Any], tables: list[Table], notices: tuple[str, ...]) -> None:
    # In a pipe nothing is wrapped, so that a line can be found with grep.
    width = None if sys.stdout.isatty() else 10_000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    with console.capture() as capture:
        console.print(_heading(summary), style="bold")
        if verdict := summary.get("verdict"):
            console.print(printable(verdict), style=_VERDICTS[summary["fits"]])
        for table in tables:
            console.print(Padding(table, (1, 0, 0, 2), expand=False))
        if notices:
            console.print("", *(f"Note: {printable(notice)}" for notice in notices), sep="\n")
    text = "\n".join(line.rstrip() for line in capture.get().splitlines())
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _heading(summary: dict[str, Any]) -> str:
    sizes = ", ".join(
        "every path" if count == "all" else counted(count, noun)
        for noun in ("node", "link", "session", "path")
        if (count := summary[f"{noun}s"]) is not None
    )
    return f"{printable(summary['network'])}: {sizes}" if summary["network"] else sizes


def _figures(summary: dict[str, Any]) -> Table:
    status = summary["status"]
    table = Table.grid(padding=(0, 3))
    given = "best_utilisation" in summary
    if _is_balance(summary) or summary["reaction"] != REOPTIMISED:
        table.add_row("Routing", reaction_in_words(summary["reaction"], failures=False))
    if status != "optimal":
        stop = _STOPS.get(status, "stopped early")
        holds = "every demand is routed" if _is_balance(summary) else "the rates are feasible"
        table.add_row("Status", f"{status} ({stop}; {holds})", style="yellow")
    elif not _is_balance(summary) or (summary["fits"] and not given):
        table.add_row("Status", status, style="green")
    if not given:
        table.add_row("Gap", f"{summary['gap']:.1e}")
        work = f"{counted(summary['iterations'], 'iteration')} in {summary['seconds']:,.2f} s"
        table.add_row("Method", f"{summary['method']}, {work}")
    (_add_balance if _is_balance(summary) else _add_allocation)(table, summary)
    if "every_path" in summary and not given:
        table.add_row("Other paths", _other_paths(summary))
    return table


def _other_paths(summary: dict[str, Any]) -> str:
    bound = summary["every_path"]
    if bound["gap"] <= max(2 * summary["gap"], _NEGLIGIBLE):
        return f"add next to nothing: the gap over every path is {bound['gap']:.1e}"
    if not math.isfinite(bound["gap"]):
        return "may do better; --paths all tells"
    if _is_balance(summary):
        most = f"lower the worst utilisation to no less than {percent(bound['lower_bound'])}"
    else:
        most = f"raise the utility to at most {bound['dual_bound']:.6g} (gap {bound['gap']:.1e})"
    return f"could {most}; --paths all finds the best"


def _is_balance(summary: dict[str, Any]) -> bool:
    return "lower_bound" in summary


def _add_balance(table: Table, summary: dict[str, Any]) -> None:
    worst, bound, growth = summary["utilisation"], summary["lower_bound"], summary["growth"]
    table.add_row("Demand", quantity(summary["demand"] or 0, summary["unit"] or ""))
    beside, chosen = f"(lower bound {percent(bound)})", summary["reaction"] == REOPTIMISED
    best = summary.get("best_utilisation")
    if "penalty" in summary:
        with_costs = ", with path costs" * ("cost" in summary)
        least = f" (lower bound {bound:.6g}{with_costs})" * (chosen or best is not None)
        table.add_row("Penalty", f"{findings.as_penalty(summary['penalty'])}{least}")
        beside, bound = "under the splits of least penalty", 0.0
    if not chosen:
        beside, bound = "as routed", worst
    if best is not None:
        beside += f", where {percent(best)} is possible over the same paths"
    table.add_row("Worst utilisation", f"{percent(worst)} {beside}")
    if worst == 0:
        room = "unlimited: no demand loads a link of finite capacity"
    elif worst <= 1:
        room = f"{percent(growth - 1)}: all demands fit {growth:.4g} times over"
    else:
        verdict = "do not fit" if bound > 1 else "may not fit"
        room = f"none: the demands {verdict}, but {percent(growth)} of each does"
    table.add_row("Room to grow", room)
    table.add_row("Limiting links", f"{summary['limiting_links']:,} of {summary['links']:,}")


def _add_allocation(table: Table, summary: dict[str, Any]) -> None:
    unit = summary["unit"] or ""
    meaning = " (the lowest rate per weight)" if summary["method"] == "max-min" else ""
    table.add_row("Utility", f"{summary['utility']:.6g}{meaning}")
    if "cost" in summary:
        table.add_row("Path costs", f"{summary['cost']:.6g}, taken off the utility")
    if "penalty" in summary:
        table.add_row("Penalty", f"{summary['penalty']:.6g}, taken off the utility")
    table.add_row("Throughput", quantity(summary["throughput"], unit))
    if minimums := summary.get("minimums"):
        met = f"{quantity(minimums['total'], unit)} for {counted(minimums['sessions'], 'session')}"
        table.add_row("Minimums", f"all met: {met}, {minimums['at_minimum']:,} with no more")
    if summary["demand_met"] is not None:
        demand = quantity(summary["demand"], unit)
        table.add_row("Demand met", f"{summary['demand_met']:.1%} of {demand}")
    if summary["fairness"] is not None:
        table.add_row("Fairness", f"{summary['fairness']:.3f} (Jain's index: 1 is equal rates)")
    table.add_row("Full links", f"{summary['full_links']:,} of {summary['links']:,}")


def _tiers(summary: dict[str, Any]) -> Table:
    headings = "Sessions", "Get nothing", "Throughput", "Demand met", "Utility", "Gap"
    table = findings.new_table("Tier", *headings)
    for tier in summary["tiers"]:
        table.add_row(
            findings.as_name(tier["name"]),
            *(f"{tier[count]:,}" for count in ("sessions", "starved")),
            quantity(tier["throughput"], summary["unit"] or ""),
            "" if tier["demand_met"] is None else f"{tier['demand_met']:.1%}",
            f"{tier['utility']:.6g}",
            f"{tier['gap']:.1e}",
        )
    return table


def _dearest_links(summary: dict[str, Any]) -> Table:
    title = "Limiting links" if _is_balance(summary) else "Dearest links"
    unit = summary["unit"] or ""
    price = f"Price per {unit}" if unit else "Price"
    table = findings.new_table(title, price, "Capacity", "Utilisation")
    for link in summary["dearest_links"]:
        table.add_row(
            findings.as_name(link["name"]),
            f"{link['price']:.4g}",
            quantity(link["capacity"], unit),
            f"{link['utilisation']:.1%}",
        )
    return table
