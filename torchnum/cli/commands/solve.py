"""`torchnum solve`."""

from torchnum.cli.flags import Request
from torchnum.cli.running import subcommand

_EXAMPLES = """\b
Examples:
  torchnum solve topohub:sndlib/germany50 --capacity 40 --paths 4
  torchnum solve links.csv --demands traffic.csv --out results --plot map.png
  torchnum solve Geant2009.gml --default-capacity 10G --alpha inf --json
  torchrun --nproc-per-node 2 -m torchnum solve links.csv --checkpoint run.ckpt

Exit status: 0 optimal, 1 stopped early (still feasible), 2 bad input, 3 a rank was lost,
4 with --limit, it does not fit.
"""


@subcommand(Request, epilog=_EXAMPLES, short_help="Find the optimal rates on a network.")
def solve(request: Request, notices: list[str]) -> bool:
    """Find the rates that maximize total utility on NETWORK, within every link's capacity.

    NETWORK is a file (GML, GraphML, node-link JSON, DOT, SNDlib, REPETITA, an Excel workbook or a
    table of links, gzipped or not), a name such as topohub:sndlib/germany50, or a saved problem.
    """
    from torchnum.cli import studies

    return studies.run(request, notices, balance=False)
