"""The tables that the command prints for a series, or for failures."""

from rich.table import Table

from torchnum.cli import findings
from torchnum.cli.findings import Summary, as_case, as_name, as_penalty, as_rate, new_table
from torchnum.io.report.display import percent
from torchnum.io.report.names import loss_column, tier_title
from torchnum.io.report.verdict import reaction_in_words
from torchnum.networks.build import counted

_SHOWN, _WIDTH = 3, 80  # of the sessions that a failure cuts off, if their names are short
_MOST_TIERS = 4  # that get a column each
_LABELS = {"utilisation": "Utilisation", "throughput": "Throughput", "demand_unmet": "Demand unmet"}
_SHARES = ("utilisation", "demand_unmet", "minimums_met")


def sections(summary: Summary) -> list[Table]:
    tables = [_overview(summary), *findings.change(summary)]
    if _measured(summary) == "utilisation" or summary["hot_links"]:
        tables.append(findings.hottest_links(summary))
    if "failures" in summary:
        tables += [_worst(summary), _tiers(summary), _cut_off(summary)]
    if "snapshots" in summary:
        tables.append(_over_time(summary))
    if "availability" in summary:
        tables += _availability(summary)
    return [table for table in (*tables, *findings.explanations(summary)) if table.row_count]


def _overview(summary: Summary) -> Table:
    table, name = Table.grid(padding=(0, 3)), _measured(summary)
    table.add_row("Routing", reaction_in_words(summary["reaction"], failures="failures" in summary))
    sizes = [counted(summary[f"{n}s"], n) for n in ("failure", "snapshot") if f"{n}s" in summary]
    table.add_row("Cases", f"{' at each of '.join(sizes)} in {summary['seconds']:,.2f} s")
    if summary["status"] != "optimal":
        counts = (f"{count:,} {status}" for status, count in summary["statuses"].items())
        table.add_row("Status", ", ".join(counts), style="yellow")
    if summary["gap"]:
        table.add_row("Largest gap", f"{summary['gap']:.1e}")
    if "penalty" in summary:
        table.add_row("Highest penalty", as_penalty(summary["penalty"]))
    if "failures" in summary:
        table.add_row("Nothing failed", f"{name} {_figure(summary, name, summary['intact'][name])}")
        cutting = summary["failures_that_cut_off"]
        table.add_row(
            "Cut sessions off", f"{cutting:,} of {counted(summary['failures'], 'failure')}"
        )
    return table


def _over_time(summary: Summary) -> Table:
    title = "Over time, in the worst failure" if "failures" in summary else "Over time"
    table = new_table(title, "Median", "95th percentile", "Worst", last="Worst at")
    for name, spread in summary["over_time"].items():
        values = (
            _figure(summary, name, spread[key]) for key in ("median", "percentile_95", "worst")
        )
        time, position = as_name(spread["worst_time"]), spread["worst_snapshot"]
        when = f"snapshot {position}" if time == str(position) else f"{time} (snapshot {position})"
        table.add_row(_LABELS[name], *values, when)
    return table


def _worst(summary: Summary) -> Table:
    rows, name = summary["worst"], _measured(summary)
    columns = {"Minimums that fit": "minimums_met"} if rows and "minimums_met" in rows[0] else {}
    columns["Traffic lost"] = "lost"
    for tier in summary.get("tiers", ())[:_MOST_TIERS]:
        columns[f"of {as_name(tier_title(tier['tier']))}"] = loss_column(tier["tier"])
    columns[_LABELS[name]] = name
    if "penalty" in summary:
        columns["Penalty"] = "penalty"
    timed = "snapshots" in summary
    last = "Limiting link" + ", and when" * timed if name == "utilisation" else "Worst at" * timed
    table = new_table("Worst failures", *columns, "Sessions cut off", last=last)
    for each in rows:
        time = each.get("worst_time")
        where = as_case({}, each.get("limiting_link"), time)
        figures = (_figure(summary, key, each[key]) for key in columns.values())
        cells = as_name(each["failure"]), *figures, f"{each['cut_off_sessions']:,}"
        table.add_row(*cells, *[where] * bool(last))
    return table


def _tiers(summary: Summary) -> Table:
    table = new_table("Tier", "Most lost", last="In the failure of")
    tiers = summary.get("tiers", ())
    for tier in tiers if any(each["lost"] for each in tiers) else ():
        table.add_row(
            as_name(tier["tier"]), as_rate(summary, tier["lost"]), as_name(tier["failure"])
        )
    return table


def _cut_off(summary: Summary) -> Table:
    table = new_table("Failures that cut sessions off", "Demand", last="Sessions")
    for each in summary["most_cut_off"]:
        shown = _SHOWN if len("".join(each["cut_off"][:_SHOWN])) <= _WIDTH else 1
        names = ", ".join(map(as_name, each["cut_off"][:shown]))
        if (more := each["cut_off_sessions"] - shown) > 0:
            names += f" and {more:,} more"
        table.add_row(as_name(each["failure"]), as_rate(summary, each["cut_off_demand"]), names)
    return table


def _availability(summary: Summary) -> list[Table]:
    found, table = summary["availability"], new_table("Availability", "Served", "Has a path")
    table.add_row("all sessions at once", _nines(found["overall"]))
    for tier, value in found["tiers"].items():
        table.add_row(f"all of {as_name(tier_title(tier))}", _nines(value))
    for each in found["least"]:
        table.add_row(
            as_name(each["name"]), _nines(each["availability"]), _nines(each["connected"])
        )
    rest = Table.grid(padding=(0, 3))
    rest.add_row(
        "Left out", f"a probability of {found['left_out']:.3g}, which counts as not served"
    )
    return [table, rest]


def _nines(probability: float) -> str:
    """Rounded down, so that it never claims more."""
    return f"{int(probability * 1e7 + 1e-3) / 1e5:.5f}%"


def _measured(summary: Summary) -> str:
    return "utilisation" if "utilisation" in summary else "throughput"


def _figure(summary: Summary, name: str, value: float) -> str:
    if name == "penalty":
        return as_penalty(value)
    return percent(value) if name in _SHARES else as_rate(summary, value)
