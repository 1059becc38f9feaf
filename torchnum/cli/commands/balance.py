"""`torchnum balance`."""

from torchnum.cli.flags import Request
from torchnum.cli.running import subcommand

_EXAMPLES = """\b
Examples:
  torchnum balance topohub:sndlib/germany50 --capacity 200 --paths 4
  torchnum balance links.csv --demands traffic.csv --paths 4 --out results --plot map.png
  torchnum balance links.csv --demands week.csv --paths 4 --out results --plot week.png
  torchnum balance links.csv --demands traffic.csv --paths 4 --fail links
  torchnum balance links.csv --demands week.csv --paths ecmp --fail links --limit 0.8
  torchnum balance links.csv --demands traffic.csv --routing splits.csv --explain A-B

Exit status: 0 answered; 1 stopped early; 2 bad input; 3 a rank was lost; 4 with --limit,
a link is above it or traffic is lost.
"""


@subcommand(
    Request,
    without=("alpha", "cost"),
    epilog=_EXAMPLES,
    short_help="Carry all demands with the least worst utilisation.",
)
def balance(request: Request, notices: list[str]) -> bool:
    """Split every demand on NETWORK over its paths so that the worst utilisation is least.

    It tells whether the demands fit, how far they can grow, and which links limit that. NETWORK
    is as for `torchnum solve`.
    """
    from torchnum.cli import studies

    return studies.run(request, notices, balance=True)
