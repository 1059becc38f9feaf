"""The page of a sweep: the verdict, the worst case, the hottest links, failures and time."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from torchnum.io.plot.links import BARS, draw_bars, draw_hottest, draw_map, heat, mark_limit
from torchnum.io.plot.shading import against_limit
from torchnum.io.plot.style import ACCENT, ALERT, AS_TEXT, FAILED, INK, MUTED, new_page, set_title
from torchnum.io.report.cases import Sweep, WorstCase
from torchnum.io.report.display import percent, printable, quantity, shorten
from torchnum.io.report.failures import FailureSweep
from torchnum.io.report.names import Names, time_title
from torchnum.io.report.snapshots import SeriesSweep
from torchnum.io.report.summary import Summary
from torchnum.io.report.verdict import reaction_in_words
from torchnum.networks.build import counted

_DOTTED = 60  # snapshots, up to which each gets a marker
_MAP, _CURVE = 7.6, 2.3  # inches high


def draw_sweep(sweep: FailureSweep | SeriesSweep) -> Figure:
    summary = sweep.summary()
    series = sweep if isinstance(sweep, SeriesSweep) else sweep.over_time
    curves = [] if series is None or len(series) < 2 else ["utilisation"]
    if curves and not sweep.balanced:
        curves = ["throughput", *["demand_unmet"] * ("demand_unmet" in summary["over_time"])]
    heights = [_MAP, *[_CURVE] * len(curves)]
    figure = new_page(sum(heights), _headline(sweep, summary), summary, _note(sweep, summary))
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for name, part in zip(curves, below, strict=True):
        assert series is not None
        _draw_curve(part.subplots(), series, name, summary)
    lower = "failures" if isinstance(sweep, FailureSweep) else "links"
    axes = top.subplot_mosaic([["map", "links"], ["map", lower]], width_ratios=[3.2, 1])
    if isinstance(sweep, FailureSweep):
        _draw_failures(axes["failures"], sweep, summary)
    if sweep.links is None or sweep.worst_case is None:  # stopped at once, or from an old pickle
        axes["map"].set_axis_off()
        axes["links"].set_axis_off()
        return figure
    worst = sweep.links["worst_utilisation"]
    hottest = np.argsort(-worst, kind="stable")[: BARS if lower == "failures" else 2 * BARS]
    hottest = hottest[worst[hottest] > 0]
    names = list(map(Names(sweep.network).link, hottest))
    draw_hottest(axes["links"], names, worst[hottest], summary["limit"], summary["hot_links"])
    _draw_worst_case(figure, axes["map"], sweep, sweep.worst_case)
    return figure


def _headline(sweep: Sweep, summary: Summary) -> str:
    name = f"{shorten(printable(sweep.network.name), 50)}: " if sweep.network.name else ""
    sizes = [counted(summary[f"{n}s"], n) for n in ("failure", "snapshot") if f"{n}s" in summary]
    unsolved = len(sweep) - len(sweep.solved)
    return name + " at each of ".join(sizes) + (f", {unsolved:,} not solved" if unsolved else "")


def _note(sweep: Sweep, summary: Summary) -> str:
    notes = []
    if sweep.reaction:
        words = reaction_in_words(sweep.reaction, failures=bool(sweep.failures))
        notes.append(f"Routing: {words}.")
    if (before := summary.get("before", {}).get("utilisation")) is not None:
        notes.append(f"Before the change: {percent(before)}.")
    return " ".join(notes)


def _draw_worst_case(figure: Figure, axes: Axes, sweep: Sweep, case: WorstCase) -> None:
    failure = sweep.failures[case.failure] if case.failure >= 0 else None
    title = f"Worst case{printable(sweep.case_name(case.failure, case.snapshot))}"
    title += " (crossed out)" * (failure is not None)
    set_title(axes, textwrap.fill(title, 75, max_lines=2))
    colours = against_limit(case.utilisation, sweep.limit or 1.0)
    crossed = () if failure is None else failure.links
    draw_map(figure, axes, sweep.network, colours, case.capacity == 0, case.utilisation, crossed)


def _draw_failures(axes: Axes, sweep: FailureSweep, summary: Summary) -> None:
    rows, figures = sweep.ranking[: min(BARS, len(sweep.solved))], sweep.figures
    if sweep.balanced and len(rows):  # lost traffic ranks first, but must not hide the overloads
        hottest = sweep.solved[np.argsort(-figures["utilisation"][sweep.solved], kind="stable")]
        chosen = list(dict.fromkeys([*rows[: BARS // 2], *hottest[: BARS // 2], *rows]))[:BARS]
        rows = sweep.ranking[np.isin(sweep.ranking, chosen)]
    values, ranks = figures[sweep.measure][rows], sweep.ranking.argsort() + 1
    names = [f"{ranks[row]}. {sweep.names[row]}" for row in rows]
    cut_off, unit = figures["cut_off_demand"][rows], sweep.network.unit
    if sweep.balanced:
        notes, colours = list(map(percent, values)), heat(values, summary["limit"])
    else:
        notes, colours = [quantity(each, unit) for each in values], [ACCENT] * len(rows)
    for at, row in enumerate(rows):
        if cut_off[at] > 0:
            colours[at] = FAILED
            notes[at] += (
                f", loses {quantity(cut_off[at], unit)}" if sweep.balanced else ", cuts off"
            )
        if "minimums_met" in figures and figures["minimums_met"][row] < 1:
            colours[at], notes[at] = FAILED, f"{notes[at]}, breaks minimums"
    set_title(axes, "Worst failures: " + ("utilisation" if sweep.balanced else "traffic lost"))
    draw_bars(axes, names, values, notes, colours)
    if sweep.balanced:
        axes.axvline(summary["intact"]["utilisation"], color=INK, linestyle=":", linewidth=1.2)
        mark_limit(axes, summary["limit"])
        axes.set_xlabel("dashed: the limit; dotted: no failure", size=8.5)
    else:
        _rate_axis(axes.xaxis, sweep)


def _draw_curve(axes: Axes, series: SeriesSweep, name: str, summary: Summary) -> None:
    def curve(column: str, **style: Any) -> None:
        values = np.full(len(series), np.nan)
        values[series.solved] = series.figures[column][series.solved]
        axes.plot(values, linewidth=1.2, marker="." if len(values) <= _DOTTED else "", **style)

    titles = {"utilisation": "Worst utilisation", "throughput": "Throughput"}
    set_title(axes, titles.get(name, "Demand unmet"))
    if name == "throughput" and np.isfinite(series.figures["demand"]).any():
        curve("demand", color=INK, label="demand")
    if f"intact_{name}" in series.figures:
        curve(f"intact_{name}", color=MUTED, label="nothing failed")
    plain = "throughput" if name == "throughput" else None
    curve(name, color=ACCENT, label="worst failure" if series.failures else plain)
    if name == "throughput":
        _rate_axis(axes.yaxis, series)
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if spread := summary["over_time"].get(name):
            _mark_spread(axes, spread, series.names)
    if name == "utilisation":
        label = f"limit {100 * summary['limit']:g}%"
        axes.axhline(summary["limit"], color=INK, linestyle="--", linewidth=1.2, label=label)
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(
            frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 0.96), fontsize=9
        )
        for text in legend.get_texts():
            text.set(**AS_TEXT)
    axes.set_ylim(bottom=0)
    _time_axis(axes, series.names)


def _mark_spread(axes: Axes, spread: Summary, times: tuple[str, ...]) -> None:
    label = f"95th percentile {percent(spread['percentile_95'])}"
    axes.axhline(spread["percentile_95"], color=ACCENT, linestyle=":", linewidth=1, label=label)
    time = time_title(shorten(printable(spread["worst_time"]), 30))
    label = f"worst {percent(spread['worst'])} at {time}"
    axes.plot(times.index(spread["worst_time"]), spread["worst"], "o", color=ALERT, label=label)


def _time_axis(axes: Axes, times: tuple[str, ...]) -> None:
    """Snapshots stand at even steps, since their times may be any text."""
    ticks = MaxNLocator(7, integer=True).tick_values(0, max(len(times) - 1, 1))
    shown = [int(tick) for tick in ticks if 0 <= tick < len(times)]
    axes.set_xticks(shown, [shorten(printable(times[at]), 22) for at in shown], **AS_TEXT)
    axes.set_xlabel("snapshot" if times[:2] == ("0", "1") else "time")
    axes.margins(x=0.01)


def _rate_axis(axis: Axis, sweep: Sweep) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: quantity(value, sweep.network.unit)))
