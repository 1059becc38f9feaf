"""`torchnum plan`."""

# ruff: noqa: RUF009  # the calls in the group return dataclass fields

from dataclasses import dataclass
from pathlib import Path

from torchnum.cli.flags import _POSITIVE, Request, _file, _Fraction, _option
from torchnum.cli.running import subcommand

_EXAMPLES = """\b
Examples:
  torchnum plan topohub:sndlib/germany50 --capacity 100 --paths 4 --disjoint --fail links
  torchnum plan links.csv --demands week.csv --paths ecmp --fail links --limit 0.8 --scale 1.3
  torchnum plan links.csv --demands traffic.csv --paths all --price file --unit 100G --out plan
  torchnum plan polska.txt --capacity 0 --fail links --unit modules --plot map.png

Exit status: 0 the search has ended; 1 stopped early, with a plan that suffices; 2 bad input, or
no purchase is enough.
"""
_UNUSED = (
    *("alpha", "cost", "penalty", "explain", "method", "warm_start", "checkpoint"),
    *("checkpoint_every", "backend", "keep_detours", "device", "rank_timeout"),
    *("save_problem", "save_solution", "log_dir"),
)


@dataclass(frozen=True)
class PlanRequest(Request):
    limit: float | None = _option(
        "U", "The highest utilisation to allow: 0.8 or 80%. Default: 1.", _Fraction(zero=False)
    )
    tol: float = _option("GAP", "The gap to reach. Default: 1e-3.", _POSITIVE, default=1e-3)
    out: Path | None = _file(
        "Write purchases.csv, cut_off.csv, summary.json and the upgraded network.json here.", "DIR"
    )
    plot: Path | None = _file("Mark the upgrades on the map (.png, .pdf, .svg).")
    price: str | None = _option(
        "P|length|file|modules|COLUMN",
        "Of a unit of capacity on an edge: a number (default: 1), its length, the file's own "
        "prices, the best of SNDlib's modules, or this column of the file.",
    )
    unit: str | None = _option(
        "RATE|modules", "Buy whole ports of this capacity, such as 100G, or the file's modules."
    )
    barred: tuple[str, ...] = _option(
        "A-B", "An edge that cannot be upgraded. May be repeated.", multiple=True
    )


@subcommand(
    PlanRequest,
    without=_UNUSED,
    epilog=_EXAMPLES,
    short_help="Find the cheapest capacity that survives every failure.",
)
def plan(request: PlanRequest, notices: list[str]) -> bool:
    """Find the cheapest capacity to add to NETWORK, so that all demands stay within the limit.

    They must do so in every failure of --fail, and in every snapshot of a series. An edge is
    bought once for both directions, and one of capacity 0 is a candidate. NETWORK is as for
    `torchnum solve`.
    """
    from torchnum.cli import purchases

    return purchases.run(request, notices)
