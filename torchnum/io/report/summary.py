"""The figures that describe an answer, for `--json`, `summary.json` and the terminal."""

import json
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchnum.io.report.answer import FULL, Answer, to_numpy
from torchnum.io.report.explain import explanation_figures
from torchnum.io.report.other_paths import OtherPaths, other_path_figures
from torchnum.io.report.policies import PolicyTally, policy_figures
from torchnum.io.report.verdict import (
    REOPTIMISED,
    Evidence,
    Finding,
    before_change,
    hot_links,
    judge,
)
from torchnum.solvers.solution import Status

FORMAT_VERSION = 1
_DEAREST = 5

Summary = dict[str, Any]


class Tally(NamedTuple):
    """Totals over sessions, kept in a form that shares can be merged in."""

    sessions: int
    paths: int
    throughput: float
    demand: float  # of the sessions that have one
    carried: float  # for those same sessions
    shortfall: float
    norm: float  # the Euclidean norm of the rates
    policies: PolicyTally
    others: OtherPaths

    @classmethod
    def of(cls, answer: Answer) -> "Tally":
        rates = to_numpy(answer.solution.rates).astype(np.float64, copy=False)
        demand = to_numpy(answer.problem.demand)
        bounded = np.isfinite(demand)
        scale = rates.max(initial=0.0) or 1.0  # keeps the squares in range, whatever the units
        return cls(
            sessions=len(rates),
            paths=answer.problem.num_paths,
            throughput=float(rates.sum()),
            demand=float(demand.sum(where=bounded, dtype=np.float64)),
            carried=float(rates.sum(where=bounded)),
            shortfall=answer.shortfall,
            norm=float(scale * np.linalg.norm(rates / scale)),
            policies=PolicyTally.of(answer),
            others=OtherPaths.of(answer),
        )

    @classmethod
    def merge(cls, tallies: Iterable["Tally"]) -> "Tally":
        *additive, norms, policies, others = zip(*tallies, strict=True)
        merged = [
            kind._make(map(sum, zip(*parts, strict=True)))
            for kind, parts in ((PolicyTally, policies), (OtherPaths, others))
        ]
        return cls._make([*map(sum, additive), math.hypot(*norms), *merged])


def summarize(
    answer: Answer, *, notices: Sequence[str] = (), tally: Tally | None = None
) -> Summary:
    """Describe `answer`. For a share, `tally` is the merged tally of all the shares."""
    solution, network = answer.solution, answer.network
    tally = tally or Tally.of(answer)
    jain = (tally.throughput / tally.norm) ** 2 / tally.sessions if tally.norm else None
    verdict, question = verdict_of(answer, tally.shortfall, tally.demand > 0), answer.question
    met = tally.carried / (tally.demand + question.lost) if tally.demand else None
    if met and answer.balance is not None:  # the share of every demand that the links can carry
        met /= max(answer.balance.utilisation, 1.0)
    return {
        "format_version": FORMAT_VERSION,
        **verdict,
        "reaction": answer.reaction,
        "status": solution.status.value,
        "method": solution.method,
        "network": network.name if network else None,
        "nodes": network.num_nodes if network else None,
        "links": answer.problem.num_links,
        "sessions": tally.sessions,
        "paths": "all" if answer.every_path else tally.paths,
        **_balance_figures(answer),
        "utility": solution.utility,
        "dual_bound": solution.dual_bound,
        "gap": solution.gap,
        **other_path_figures(answer, tally.others),
        "iterations": solution.iterations,
        "seconds": solution.seconds,
        "unit": answer.unit or None,
        "throughput": tally.throughput,
        "demand": tally.demand + question.lost or None,
        "demand_met": met and min(met, 1.0),
        "fairness": jain and min(jain, 1.0),
        **policy_figures(answer, tally.policies),
        "full_links": int((answer.utilisation >= FULL).sum()),
        "dearest_links": _dearest_links(answer),
        **hot_links(answer.utilisation, verdict, partial(_describe_link, answer, verdict["limit"])),
        **(explanation_figures(question.explained, network) if network else {}),
        **({"before": before_change(question.before)} if question.before else {}),
        "notices": list(dict.fromkeys([*(network.notices if network else ()), *notices])),
    }


def verdict_of(answer: Answer, shortfall: float, bounded: bool) -> Summary:
    """The last two are over all shares: what the finite demands lack, and whether there are any."""
    balance, solved = answer.balance, answer.solution.status in (Status.OPTIMAL, Status.IMPRECISE)
    worst = balance.utilisation if balance else float(answer.utilisation.max(initial=0))
    bound = balance.lower_bound if balance and balance.penalty is None else 0.0
    evidence = Evidence(
        Finding(worst),
        worst if balance and answer.reaction != REOPTIMISED else bound,
        lost=Finding(answer.question.lost),
        shortfall=Finding(shortfall) if solved else None,
        complete=solved or balance is not None or not shortfall,
        bounded=bounded,
    )
    return judge(evidence, answer.question.limit, answer.unit, balance=balance is not None)


def to_json(summary: Summary) -> str:
    """Strict JSON: a number that is not finite becomes `null`."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)


def _balance_figures(answer: Answer) -> Summary:
    if (balance := answer.balance) is None:
        return {}
    return {
        "utilisation": balance.utilisation,
        "lower_bound": balance.lower_bound,
        "growth": balance.utility if balance.penalty is None else _inverse(balance.utilisation),
        "limiting_links": int(answer.limiting.sum()),
        "lost": answer.question.lost,
        **({"best_utilisation": best.utilisation} if (best := answer.question.best) else {}),
    }


def _inverse(value: float) -> float:
    return 1 / value if value else math.inf


def _describe_link(answer: Answer, limit: float, link: int) -> Summary:
    capacity, utilisation = float(answer.capacity[link]), float(answer.utilisation[link])
    return {
        "link": link,
        "name": answer.link_name(link),
        "capacity": capacity,
        "utilisation": utilisation,
        "needed_capacity": capacity * utilisation / limit,
    }


def _dearest_links(answer: Answer) -> list[dict[str, Any]]:
    prices, capacity = to_numpy(answer.solution.prices), answer.capacity
    priced = np.flatnonzero(answer.limiting)
    dearest = priced[np.argsort(-prices[priced], kind="stable")[:_DEAREST]]
    return [
        {
            "link": link,
            "name": answer.link_name(link),
            "capacity": float(capacity[link]),
            "utilisation": float(answer.utilisation[link]),
            "price": float(prices[link]),
        }
        for link in dearest.tolist()
    ]
