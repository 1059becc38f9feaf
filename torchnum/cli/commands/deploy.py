"""`torchnum deploy`."""

# ruff: noqa: RUF009  # the calls in the group return dataclass fields

from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import click

from torchnum.cli.flags import _POSITIVE, Request, _file, _Fraction, _option, _PathChoice
from torchnum.cli.running import subcommand

_EXAMPLES = """\b
Examples:
  torchnum deploy links.csv --demands week.csv --parts 16 --max-paths 2 --out monday
  torchnum deploy links.csv --demands week.csv --risk 0.95 --max-stretch 1.5 --hold-out 25%
  torchnum deploy links.csv --demands today.csv --routing monday/splits.csv --limit 0.8 --out new

Exit status: 0 the search has ended; 1 stopped early, with the best split so far; 2 bad input, or
no change to --routing meets --limit; 4 the split is above --limit.
"""
_UNUSED = (
    *("alpha", "cost", "fail", "explain", "method", "max_iter", "warm_start", "checkpoint"),
    *("checkpoint_every", "backend", "keep_detours", "device", "rank_timeout"),
    *("plot", "save_problem", "save_solution", "log_dir"),
)


class _Risk(click.ParamType):
    name = "risk"

    def convert(self, value: Any, param: Any, ctx: Any) -> str | float:
        if (word := str(value).lower()) in ("mean", "worst"):
            return word
        level = inf
        with suppress(click.BadParameter):
            level = _Fraction(zero=True).convert(value, param, ctx)
        if level > 1:
            self.fail(f"{value!r} is not mean, worst, or a level such as 0.95 or 95%.", param, ctx)
        return level


@dataclass(frozen=True)
class DeployRequest(Request):
    paths: int | str | None = _option(
        "K",
        "Choose among each session's K shortest paths. Default: the file's own, else 4.",
        _PathChoice(),
    )
    routing: Path | None = _file("The splits in service, whose paths are candidates too.")
    limit: float | None = _option(
        "U",
        "The highest utilisation to allow: 0.8 or 80%. With --routing, move the least traffic "
        "that meets it.",
        _Fraction(zero=False),
    )
    tol: float = _option("GAP", "The gap to reach. Default: 1e-3.", _POSITIVE, default=1e-3)
    out: Path | None = _file(
        "Write splits.csv and summary.json here. A name that ends in .csv gets just the splits.",
        "DIR",
    )
    risk: str | float | None = _option(
        "mean|worst|LEVEL",
        "What to keep low, of the snapshots' worst utilisations. 0.95 is the mean of the highest "
        "5 %. Default: mean, or worst with --limit.",
        _Risk(),
    )
    parts: int | None = _option(
        "N", "Split each session in N equal parts.", click.IntRange(1, 2**20)
    )
    max_paths: int | None = _option(
        "N",
        "Use at most N paths a session; without --parts, in whole percent.",
        click.IntRange(min=1),
    )
    hold_out: float | None = _option(
        "SHARE",
        "Fit without this last part of the series, and score on it: 0.25 or 25%.",
        _Fraction(zero=True),
    )


@subcommand(
    DeployRequest,
    without=_UNUSED,
    epilog=_EXAMPLES,
    short_help="Find one routing for a series, in parts that routers take.",
)
def deploy(request: DeployRequest, notices: list[str]) -> bool:
    """Find one split of each demand on NETWORK that serves every snapshot of a series.

    It may be in whole parts, on a few short paths, and close to the routing in service. The summary
    shows what each restriction costs. NETWORK is as for `torchnum solve`.
    """
    from torchnum.cli import deployments

    return deployments.run(request, notices)
