"""Whether the traffic fits, in one sentence, and how it reacted to failures."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchnum.errors import InputError, option, warn
from torchnum.io.report.display import percent, quantity

KEPT, ECMP, REOPTIMISED = "kept", "rerouted by ECMP", "re-optimised"

_ROUNDING, _UNDECIDED = 1e-9, 1e-4  # of the limit; the second is the usual gap
_SUSPECT = 20  # a limit from which it may be meant as a percentage
_FEWEST, _MOST = 5, 20  # hottest links that are listed
_AFTER_FAILURES = {
    KEPT: "each source rescales its splits over the paths that survive, if any do",
    ECMP: "shortest paths are found again, and split evenly",
    REOPTIMISED: "the best splits for each case, which routers do not find by themselves",
}
_WITHOUT_FAILURES = {
    KEPT: "paths and splits are taken as they are",
    ECMP: "each router splits evenly over its shortest next hops",
    REOPTIMISED: "the best splits, which may differ from those in service",
}


class Finding(NamedTuple):
    """The worst value of a figure, and where it is met, as in " when A - B fails"."""

    value: float
    where: str = ""


class Evidence(NamedTuple):
    """All that a verdict rests on."""

    utilisation: Finding | None
    lower_bound: float  # on that, for any splits; 0 if there is none
    lost: Finding | None = None  # for want of a path
    shortfall: Finding | None = None  # of the finite demands, when capacity is shared
    minimums_met: Finding | None = None
    complete: bool = True  # whether every case was solved
    bounded: bool = True  # whether some demand is finite


def check_limit(limit: Any) -> None:
    is_number = isinstance(limit, Real) and not isinstance(limit, bool)
    if limit is not None and not (is_number and 0 < limit < np.inf):
        raise InputError(
            f"{option('limit')} is {limit!r:.60}: give a utilisation above 0, such as 0.8 for 80 %"
        )
    if limit is not None and limit >= _SUSPECT:
        warn(
            f"a {option('limit')} of {limit:g} allows {100 * limit:,g} %. "
            f"For {limit:g} %, give {limit / 100:g}"
        )


def exceeds(utilisation: Any, lower_bound: Any, limit: float) -> Any:
    """An optimum that is the limit itself, as far as a solve can tell, is not above it."""
    proved = lower_bound > limit * (1 + _ROUNDING)
    return proved | (utilisation > limit * (1 + _UNDECIDED))


def judge(evidence: Evidence, limit: float | None, unit: str, *, balance: bool) -> dict[str, Any]:
    """The summary's first keys. `fits` is None if that is unknown, or nothing was asked."""
    worst, bound, lost, short, minimums, complete, bounded = evidence
    most, faults = limit or 1.0, []
    ceiling = f"the limit of {100 * most:g}%"
    if minimums and minimums.value < 1:
        share = f"only {percent(minimums.value)}" if minimums.value else "none"
        faults.append(f"{share} of the minimums fit{minimums.where}")
    if lost and lost.value > 0:
        amount = (
            "unbounded demand"
            if np.isinf(lost.value)
            else f"traffic of {quantity(lost.value, unit)}"
        )
        faults.append(f"{amount} is lost{lost.where}")
    if short and short.value > (lost.value * (1 + _UNDECIDED) if lost else 0):
        faults.append(f"demand of {quantity(short.value, unit)} is not met{short.where}")
    opening = "Does not fit"
    if over := bool(worst and exceeds(worst.value, bound, most)):
        assert worst is not None
        opening = "May not fit" if balance and bound <= most and not faults else opening
        faults.append(f"the worst link is at {percent(worst.value)}{worst.where}, above {ceiling}")
    fits, sentence = None, None
    if faults:
        fits, sentence = False, f"{opening}: {'; '.join(faults)}."
    elif not complete:
        sentence = "No verdict: the run did not finish every case."
    elif worst is not None and (balance or limit or bounded):
        links = f"the worst link is at {percent(worst.value)}{worst.where}, within {ceiling}"
        reasons = ["no traffic is lost" if balance or not bounded else "every finite demand is met"]
        fits, sentence = True, f"Fits: {', and '.join([links] * bool(balance or limit) + reasons)}."
    return {"fits": fits, "verdict": sentence, "limit": most, "over_limit": over}


def count_hot(utilisation: np.ndarray, verdict: dict[str, Any]) -> int:
    return int((utilisation > verdict["limit"] * (1 + _ROUNDING)).sum()) * verdict["over_limit"]


def hot_links(
    utilisation: np.ndarray, verdict: dict[str, Any], describe: Callable[[int], dict[str, Any]]
) -> dict[str, Any]:
    """How many links are above the limit, and a readable number of the hottest."""
    count = count_hot(utilisation, verdict)
    order = np.argsort(-utilisation, kind="stable")[: min(max(count, _FEWEST), _MOST)]
    hottest = order[utilisation[order] > 0].tolist()
    return {"hot_links": count, "hottest_links": [describe(link) for link in hottest]}


def reaction_in_words(reaction: str, *, failures: bool) -> str:
    return f"{reaction} ({(_AFTER_FAILURES if failures else _WITHOUT_FAILURES)[reaction]})"


def before_change(summary: dict[str, Any]) -> dict[str, Any]:
    """What a summary keeps of the one for the network without its change."""
    keys = "fits", "verdict", "utilisation", "throughput", "lost", "penalty", "hot_links", "status"
    return {key: summary[key] for key in keys if key in summary}
