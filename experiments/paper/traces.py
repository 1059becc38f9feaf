"""Record how runs approach their certified optimum, in a table and in TensorBoard."""

import re
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.paper.ascent import Ascent, Run, marks
from experiments.paper.reference import Optimum, certified_optimum
from experiments.paper.setting import Setting
from torchnum import Logger

Labels = dict[str, Any]


@lru_cache(maxsize=64)
def optimum_of(setting: Setting) -> Optimum:
    return certified_optimum(setting)


def logger(log_dir: Path, labels: Labels) -> Logger:
    """A TensorBoard run in a folder named after its labels."""
    text = "_".join(f"{name}={value}" for name, value in labels.items()).replace(" = ", " ")
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.replace("Σ", "sum ")))
    return Logger(log_dir / re.sub(r"[^\w=.]+", "-", plain), hparams=labels)


def log_curves(
    results: pd.DataFrame, labels: list[str], step: str, scalars: list[str], log_dir: Path
) -> None:
    """Write a finished table to TensorBoard, one run for each combination of `labels`."""
    for values, curve in results.groupby(labels):
        with logger(log_dir, dict(zip(labels, values, strict=True))) as log:
            for position, figures in zip(
                curve[step], curve[scalars].to_dict("records"), strict=True
            ):
                log.log(position, **figures)


def trace(run: Run, labels: Labels, steps: int, log_dir: Path) -> pd.DataFrame:
    """Take `steps` iterations. Gives a row for each of `marks(steps)`."""
    setting, optimum = run.setting, optimum_of(run.setting)
    ascent, constants, rows = Ascent(run), labels | describe(setting) | {"lr": run.lr}, []
    with logger(log_dir, labels) as log:
        for iteration in marks(steps):
            ascent.advance_to(iteration)
            value = setting.value(ascent.average)
            figures: Labels = {
                "value": value,
                "error": optimum.error(value),
                "last_error": optimum.error(setting.value(ascent.last)),
                "bound": setting.bound(run.method, iteration, run.lr),
            }
            log.log(iteration, **figures)
            rows.append(constants | {"iteration": iteration} | figures)
    return pd.DataFrame(rows)


def describe(setting: Setting) -> Labels:
    """What the optimum looks like, and how well it is known."""
    optimum = optimum_of(setting)
    utilisation = setting.matrix @ optimum.path_rates / setting.problem.capacity.numpy()
    return {
        "optimum": optimum.bound,
        "optimum_gap": optimum.gap,
        "busiest": utilisation.max(),
        "active": int((optimum.path_rates > 1e-6 * setting.cap / setting.dimension).sum()),
        "lipschitz": setting.lipschitz,
    }
