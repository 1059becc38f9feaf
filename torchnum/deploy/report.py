"""The summary of a deployment, and its files."""

from itertools import pairwise
from math import inf
from pathlib import Path
from typing import Any

from torchnum.deploy.master import TIE
from torchnum.deploy.restrictions import Outcome, Restrictions, Stage
from torchnum.deploy.result import ENDED, relative_gap
from torchnum.deploy.risk import Risk
from torchnum.io.report.display import percent
from torchnum.io.report.summary import to_json
from torchnum.io.splits import split_rows
from torchnum.networks.network import Network
from torchnum.networks.series import Series
from torchnum.solvers.solution import Status
from torchnum.storage import atomic_writes

VERSION = 1  # of summary.json


def files(out: Path) -> list[Path]:
    return [out] if out.suffix.lower() == ".csv" else [out / "splits.csv", out / "summary.json"]


def write(network: Network, outcome: Outcome, summary: dict[str, Any], out: Path) -> None:
    with atomic_writes(files(out)) as (table, *others):
        table.writelines(
            split_rows(network, outcome.problem, outcome.answer.split, summary["parts"])
        )
        for file in others:
            file.write(f"{to_json(summary)}\n".encode())


def summarize(
    series: Series, wanted: Restrictions, outcome: Outcome, notices: list[str]
) -> dict[str, Any]:
    network, fitted = series.network, outcome.fitted
    answer, optimum = outcome.answer, outcome.optimum
    stages = [_figures(stage, wanted.risk, fitted) for stage in outcome.stages]
    stages[0]["cost"] = None
    for before, stage in pairwise(stages):
        stage["cost"] = stage["value"] / before["value"] - 1 if before["value"] else 0.0
    last, stays_close = stages[-1], wanted.reroute_limit is not None
    fits = last["worst"] <= (wanted.limit or 1) * (1 + TIE)
    # The traffic that whole parts move is held against the least that any fractions could.
    value = last["moved"] if stays_close else answer.value
    bound = optimum.lower_bound if stays_close else max(optimum.lower_bound, answer.lower_bound)
    gap = inf if stays_close and not fits else relative_gap(value, bound)
    stopped = next((each.status for each in (optimum, answer) if each.status not in ENDED), None)
    return {
        "version": VERSION,
        "network": network.name,
        "nodes": network.num_nodes,
        "links": network.num_links,
        "sessions": network.num_sessions,
        "paths": last["paths"],
        "unit": network.unit or None,
        "verdict": _verdict(last["worst"], wanted.limit, fits, fitted),
        "fits": fits,
        "limit": wanted.limit,
        "status": str(stopped or (Status.OPTIMAL if gap <= wanted.tol else Status.FEASIBLE)),
        "minimized": "moved" if stays_close else "risk",
        "value": value,
        "lower_bound": min(bound, value),
        "gap": gap,
        "risk": wanted.risk,
        "parts": wanted.whole,
        "max_paths": wanted.max_paths,
        "snapshots": fitted,
        "held_out": len(series) - fitted,
        "demand": float(series.demand[:fitted].sum() / fitted),
        "moved": last["moved"],
        "stages": stages,
        "in_service": outcome.in_service and _figures(outcome.in_service, wanted.risk, fitted),
        "notices": [*network.notices, *notices],
    }


def _figures(stage: Stage, risk: str | float, fitted: int) -> dict[str, Any]:
    figures = {"name": stage.name, "paths": stage.paths, "moved": stage.moved}
    for prefix, worst in (("", stage.worst[:fitted]), ("held_out_", stage.worst[fitted:])):
        for name, kind in (("value", risk), ("mean", "mean"), ("worst", "worst")):
            figures[prefix + name] = Risk.named(kind, len(worst)).of(worst) if len(worst) else None
    return figures


def _verdict(worst: float, limit: float | None, fits: bool, snapshots: int) -> str:
    verdict = "Fits" if fits else "Does not fit"
    within = "" if limit is None else f" within the limit of {percent(limit)}"
    where = f" in {snapshots:,} snapshots" * (snapshots > 1)
    return f"{verdict}{within}: the worst utilisation{where} is {percent(worst)}."
