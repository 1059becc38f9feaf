"""The tables that one solve and a sweep both print: hot links, a link's demands, a change."""

from typing import Any

from rich.table import Table

from torchnum.io.report.display import percent, printable, quantity, shorten
from torchnum.io.report.names import time_title
from torchnum.networks.build import counted

Summary = dict[str, Any]


def new_table(first: str, *numbers: str, last: str | None = None) -> Table:
    table = Table(box=None, padding=(0, 3, 0, 0), pad_edge=False)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(heading, justify="right")
    if last:
        table.add_column(last, overflow="fold")
    return table


def as_name(text: str | None) -> str:
    return shorten(printable(text or ""), 120)


def as_rate(summary: Summary, value: float) -> str:
    if value == float("inf"):
        return "unbounded"
    return "-" * (value < 0) + quantity(abs(value), summary["unit"] or "")


def as_penalty(value: float) -> str:
    return "infinite" if value == float("inf") else f"{value:.6g}"


def as_case(summary: Summary, failure: str | None, time: str | None) -> str:
    failure = as_name(failure) or "nothing failed" * ("failures" in summary)
    time = time_title(as_name(time))
    return ", ".join(filter(None, (failure, time)))


def hottest_links(summary: Summary) -> Table:
    count, limit = summary["hot_links"], f"{100 * summary['limit']:g}%"
    links = summary["hottest_links"][: count or None]
    title = f"{counted(count, 'link')} above {limit}" if count else "Hottest links"
    changed = any("utilisation_before" in link for link in links)
    shares = {"Before": "utilisation_before"} if changed else {}
    shares["Utilisation"] = "utilisation"
    if "snapshots" in summary:
        shares["95th percentile"] = "percentile_95"
    swept = "snapshots" in summary or "failures" in summary
    table = new_table(title, *shares, "Capacity", f"Needs for {limit}", last="Worst case" * swept)
    for link in links:
        values = (link[key] for key in shares.values())
        table.add_row(
            as_name(link["name"]),
            *(percent(value) if value >= 0 else "new" for value in values),
            *(as_rate(summary, link[key]) for key in ("capacity", "needed_capacity")),
            *[as_case(summary, link.get("worst_failure"), link.get("worst_time"))] * swept,
        )
    if count > len(links):
        table.add_row(f"and {count - len(links):,} more, in links.csv")
    return table


def explanations(summary: Summary) -> list[Table]:
    tables, links = [], summary.get("explain", [])
    for link in [each for each in links if each["sessions"]] or links:
        case = as_case(summary, link["failure"], link["time"]) if link["sessions"] else ""
        title = f"On {as_name(link['name'])}, at {percent(link['utilisation'])}"
        tables.append(
            table := new_table(f"{title} ({case})" if case else title, "Traffic", "Share")
        )
        for each in link["demands"]:
            table.add_row(
                as_name(each["name"]), as_rate(summary, each["traffic"]), percent(each["share"])
            )
        if rest := link["sessions"] - len(link["demands"]):
            traffic = link["load"] - sum(each["traffic"] for each in link["demands"])
            table.add_row(
                f"and {rest:,} more", as_rate(summary, traffic), percent(traffic / link["load"])
            )
        if not link["sessions"]:
            table.add_row("no traffic")
    return tables


def change(summary: Summary) -> list[Table]:
    if (before := summary.get("before")) is None:
        return []
    table, words = new_table("The change", "Before", "After"), {True: "yes", False: "no"}
    rows: dict[str, tuple[str, Any]] = {
        "fits": ("Fits", lambda fits: words.get(fits, "unknown")),
        "utilisation": ("Worst utilisation", percent),
        "hot_links": (f"Links above {100 * summary['limit']:g}%", "{:,}".format),
        "throughput": ("Throughput", lambda value: as_rate(summary, value)),
        "lost": ("Traffic lost", lambda value: as_rate(summary, value)),
        "penalty": ("Penalty", as_penalty),
    }
    del rows["throughput" if "utilisation" in summary else "hot_links"]
    for key, (label, show) in rows.items():
        if before.get(key) is not None and summary.get(key) is not None:
            table.add_row(label, show(before[key]), show(summary[key]))
    return [table]
