"""`torchnum balance`."""

from torchnum.cli.flags import Request
from torchnum.cli.running import subcommand

_EXAMPLES = """\b
Examples:
  torchnum balance topohub:sndlib/germany50 --capacity 200 --paths 4
  torchnum balance links.csv --demands traffic.csv --paths 4 --out results --plot map.png
  torchnum balance links.csv --demands week.csv --paths 4 --out results --plot week.png
  torchnum balance links.csv --demands traffic.csv --paths 4 --fail links

Exit status: 0 optimal, whether or not the demands fit; 1 stopped early; 2 bad input;
3 a rank was lost.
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
    from torchnum.cli import steps
    from torchnum.distributed.shares import answer_of
    from torchnum.solvers.solve import balance_with

    with steps.on_ranks(request) as ranks:
        inputs = steps.read(request, ranks)
        if steps.has_many_cases(request, inputs):
            from torchnum.cli import studies

            return studies.run(request, inputs, notices, ranks, balance=True)
        network, problem, options = steps.prepare(request, inputs, ranks)
        result = balance_with(problem, options, ranks)
        steps.report(request, answer_of(problem, result, network, ranks), notices, ranks)
    return result.status == "optimal"
