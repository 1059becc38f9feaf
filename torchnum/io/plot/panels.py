"""The panels of the picture that `plot` makes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from torchnum.io.plot.links import BARS, draw_hottest, draw_map
from torchnum.io.plot.shading import shading, shows_prices, utilisation_top
from torchnum.io.plot.style import ACCENT, AS_TEXT, INK, MUTED, new_page, set_title
from torchnum.io.report.answer import FULL, Answer, to_numpy
from torchnum.io.report.display import percent, printable, quantity, shorten
from torchnum.io.report.names import tier_label, tier_title
from torchnum.io.report.summary import verdict_of
from torchnum.io.report.verdict import REOPTIMISED, count_hot, reaction_in_words
from torchnum.networks.build import counted

_TIER_COLOURS = (ACCENT, "#e69f00", "#009e73", "#cc79a7", "#d55e00", INK)
_CURVE_POINTS = 1000


def draw(answer: Answer) -> Figure:
    verdict = verdict_of(answer, answer.shortfall, bool(answer.problem.demand.isfinite().any()))
    figure = new_page(7.2, _headline(answer), verdict, _note(answer))
    iterated = answer.balance is None or answer.reaction == REOPTIMISED
    mosaic: Any = [["links", "side"], ["links", "gap" if iterated else "side"]]
    axes = figure.subplot_mosaic(mosaic, width_ratios=[3 if answer.balance else 2, 1])
    if answer.balance is None:
        _draw_rates(axes["side"], answer)
    else:
        utilisation = answer.utilisation
        hottest = np.argsort(-utilisation, kind="stable")[: BARS if iterated else 2 * BARS]
        hottest, over = hottest[utilisation[hottest] > 0], count_hot(utilisation, verdict)
        names = list(map(answer.link_name, hottest))
        draw_hottest(axes["side"], names, utilisation[hottest], verdict["limit"], over)
    if iterated:
        _draw_convergence(axes["gap"], answer)
    set_title(axes["links"], _links_title(answer))
    if answer.network is not None and answer.network.num_links:
        prices = to_numpy(answer.solution.prices) * (answer.balance is None)
        importance = np.lexsort((answer.utilisation, prices)).argsort()
        failed = to_numpy(answer.problem.capacity) == 0
        draw_map(figure, axes["links"], answer.network, shading(answer), failed, importance)
    else:
        _draw_ranking(axes["links"], answer)
    return figure


def _note(answer: Answer) -> str:
    notes, best, before = [], answer.question.best, answer.question.before
    if answer.balance is not None:
        notes.append(f"Routing: {reaction_in_words(answer.reaction, failures=False)}.")
    if best is not None:
        notes.append(f"The best splits over the same paths give {percent(best.utilisation)}.")
    if before and "utilisation" in before:
        notes.append(f"Before the change: {percent(before['utilisation'])}.")
    return " ".join(notes)


def _links_title(answer: Answer) -> str:
    links = answer.problem.num_links
    if answer.balance is not None:
        worst, limiting = percent(answer.balance.utilisation), int(answer.limiting.sum())
        if answer.balance.penalty is not None:
            return f"Utilisation: {worst} at worst"
        return f"Utilisation: {worst} at worst, limited by {limiting:,} of {links:,} links"
    shown = "Prices" if answer.network is not None and shows_prices(answer) else "Utilisation"
    return f"{shown}: {int((answer.utilisation >= FULL).sum()):,} of {links:,} links are full"


def _headline(answer: Answer) -> str:
    solution, network = answer.solution, answer.network
    name = f"{shorten(printable(network.name), 50)}: " if network and network.name else ""
    throughput = quantity(float(solution.rates.sum()), answer.unit)
    traffic = "demand" if answer.balance else "throughput"
    status = "" if solution.status == "optimal" else f", {solution.status}"
    penalty = "" if solution.penalty is None else f", penalty {solution.penalty:.4g}"
    sessions = counted(len(solution.rates), "session")
    return f"{name}{sessions}, {traffic} {throughput}{penalty}{status}"


def _draw_ranking(axes: Axes, answer: Answer) -> None:
    share, utilisation = _quantiles(answer.utilisation)
    axes.fill_between(share, utilisation[::-1], step="pre", color=ACCENT, alpha=0.7, linewidth=0)
    axes.set(xlabel="links, fullest first", ylabel="load / capacity", xlim=(0, 1))
    axes.set_ylim(0, 1.02 * utilisation_top(answer))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_rates(axes: Axes, answer: Answer) -> None:
    rates, demand = to_numpy(answer.solution.rates), to_numpy(answer.problem.demand)
    starved = int((rates == 0).sum())
    set_title(axes, f"Session rates ({starved:,} get nothing)" if starved else "Session rates")
    drawn = []
    for label, values, colour, line in _rate_curves(answer, rates, demand):
        share, levels = _quantiles(values)
        shown = (levels > 0) & np.isfinite(levels)
        if shown.any():
            axes.step(levels[shown], share[shown], where="post", color=colour, ls=line, label=label)
            drawn.extend(levels[shown])
    if drawn and max(drawn) > 20 * min(drawn):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif drawn:
        axes.set_xlim(0, 1.1 * max(drawn))
    if len(axes.lines) > 1:
        for text in axes.legend(frameon=False, loc="best").get_texts():
            text.set(**AS_TEXT)
    unit = f" ({answer.unit})" if answer.unit else ""
    axes.set(xlabel=f"rate{unit}", ylabel="sessions at or below", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _rate_curves(
    answer: Answer, rates: np.ndarray, demand: np.ndarray
) -> list[tuple[str, np.ndarray, str, str]]:
    """The label, values, colour and line style of each. A few tiers get a colour each."""
    tiers, tier = answer.solution.tiers, to_numpy(answer.problem.tier)
    if not 0 < len(tiers) <= len(_TIER_COLOURS):
        minimum = ("minimum", to_numpy(answer.problem.minimum), INK, ":")
        return [("demand", demand, MUTED, "-"), ("rate", rates, ACCENT, "-"), minimum]
    curves: list[tuple[str, np.ndarray, str, str]] = []
    for each, colour in zip(tiers, _TIER_COLOURS, strict=False):
        own, label = tier == each.tier, "" if curves else "demand"
        curves += [
            (label, demand[own], colour, ":"),
            (
                shorten(printable(tier_title(tier_label(answer.network, each.tier))), 24),
                rates[own],
                colour,
                "-",
            ),
        ]
    return curves


def _draw_convergence(axes: Axes, answer: Answer) -> None:
    solution = answer.solution
    set_title(axes, f"Convergence of {printable(solution.method)}: gap {solution.gap:.1e}")
    points = [(check.iteration, check.gap) for check in solution.history]
    points.append((solution.iterations, solution.gap))
    iteration, gap = np.array(points).T
    shown = (gap > 0) & np.isfinite(gap)
    if shown.any():
        marker = "o" if shown.sum() < 40 else ""
        axes.semilogy(iteration[shown], gap[shown], color=ACCENT, marker=marker, markersize=3)
        decades = np.log10(gap[shown])
        axes.set_ylim(10 ** np.floor(decades.min() - 0.1), 10 ** np.ceil(decades.max() + 0.1))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="iteration", ylabel="certified gap")


def _quantiles(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points on the distribution function: a bounded number, however many values there are."""
    if not values.size:
        return np.zeros(0), np.zeros(0)
    ranks = np.linspace(0, values.size, min(values.size, _CURVE_POINTS) + 1).round().astype(int)
    return ranks / values.size, np.sort(values)[(ranks - 1).clip(min=0)]
