"""The flags. Nothing here imports torch, so `--help` and a mistyped flag answer at once."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import click

from torchnum import __version__
from torchnum.cli import launch
from torchnum.cli.request import Request
from torchnum.errors import InputError, RankError

OPTIMAL, STOPPED_EARLY, BAD_INPUT, RANK_LOST = 0, 1, 2, 3

_EXAMPLES = """\b
Examples:
  torchnum solve topohub:sndlib/germany50 --capacity 40 --paths 4
  torchnum solve links.csv --demands traffic.csv --out results --plot map.png
  torchnum solve Geant2009.gml --default-capacity 10G --alpha inf --json
  torchrun --nproc-per-node 2 -m torchnum solve links.csv --checkpoint run.ckpt

Exit status: 0 optimal, 1 stopped early (still feasible), 2 bad input, 3 a rank was lost.
"""


class _Number(click.ParamType):
    """Unlike `click.FloatRange`, refuses NaN."""

    name = "number"

    def __init__(self, *, zero: bool) -> None:
        self._zero = zero

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        try:
            number = float(str(value).replace("∞", "inf"))
        except ValueError:
            number = math.nan
        if not (number > 0 or (self._zero and number == 0)):
            wanted = "of 0 or more" if self._zero else "above 0"
            self.fail(f"{value!r} is not a number {wanted}.", param, ctx)
        return number


class _Path(click.ParamType):
    """Refuses the empty text of an unset shell variable, which would mean the current folder."""

    name = "path"

    def convert(self, value: Any, param: Any, ctx: Any) -> Path:
        if not str(value):
            self.fail("the name is empty.", param, ctx)
        return Path(os.path.expanduser(value))


def _file(flag: str, help: str, metavar: str = "FILE") -> Any:
    return click.option(flag, type=_Path(), metavar=metavar, help=help)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="torchnum", message="%(prog)s %(version)s")
def main() -> None:
    """Share a network's capacity among its sessions, with a proof of how good the answer is."""


@main.command(epilog=_EXAMPLES, short_help="Find the optimal rates on a network.")
@click.argument("source", metavar="NETWORK")
@_file("--demands", "Traffic table or matrix. Default: the network's own, else all pairs.")
@click.option("--capacity", metavar="RATE", help="Capacity of every link: 40, 10G, '2.5 Gbps'.")
@click.option("--default-capacity", metavar="RATE", help="Capacity of the links that have none.")
@click.option("--capacity-attribute", metavar="NAME", help="Attribute or column of capacities.")
@click.option("--length-attribute", metavar="NAME", help="Attribute or column of routing weights.")
@click.option(
    "--directed/--undirected",
    default=None,
    help="Whether an edge is one link or two. Default: as the file says or suggests.",
)
@click.option(
    "--paths",
    type=click.IntRange(min=1),
    metavar="K",
    help="Give each session its K shortest paths. Default: the file's own, else one.",
)
@click.option("--disjoint", is_flag=True, help="A session's paths share no edge.")
@click.option(
    "--alpha",
    type=_Number(zero=True),
    metavar="A",
    help="Fairness: 0 throughput, 1 proportional (the default), inf max-min.",
)
@click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="auto (the default), primal-dual, exp-num, pga, ...; a wrong name lists them all.",
)
@click.option(
    "--tol",
    type=_Number(zero=False),
    default=1e-4,
    metavar="GAP",
    help="The certified gap to reach. Default: 1e-4.",
)
@click.option(
    "--max-iter", type=click.IntRange(min=0), metavar="N", help="Stop after N iterations."
)
@click.option(
    "--time-limit", type=_Number(zero=True), metavar="SECONDS", help="Stop solving after this long."
)
@_file("--warm-start", "Start from a solution saved with --save-solution.")
@_file("--checkpoint", "Save progress here, and resume from it when run again.")
@click.option(
    "--checkpoint-every",
    type=_Number(zero=True),
    metavar="SECONDS",
    help="Time between checkpoints. Default: 60.",
)
@click.option(
    "--backend",
    type=click.Choice(["auto", "torch", "numba"]),
    default="auto",
    help="Plain torch operations or compiled kernels. Default: auto.",
)
@click.option("--device", metavar="DEVICE", help="cpu (the default), cuda, cuda:1, ...")
@click.option("--threads", type=click.IntRange(1, 4096), metavar="N", help="CPU threads to use.")
@click.option(
    "--rank-timeout",
    type=_Number(zero=False),
    metavar="SECONDS",
    help="Under torchrun, how long to wait for a silent rank. Default: 300.",
)
@_file("--out", "Write sessions.csv, paths.csv, links.csv and summary.json here.", "DIR")
@_file("--plot", "Draw the network, the rates and the convergence (.png, .pdf, .svg).")
@_file("--save-problem", "Save the routed problem, to give as NETWORK later.")
@_file("--save-solution", "Save the solution, for --warm-start or torchnum.load.")
@_file("--log-dir", "Write TensorBoard logs here.", "DIR")
@click.option("--json", is_flag=True, help="Print the summary as one JSON object.")
def solve(**flags: Any) -> None:
    """Find the rates that maximize total utility on NETWORK, within every link's capacity.

    NETWORK is a file (GML, GraphML, node-link JSON, SNDlib, REPETITA or a CSV edge list, gzipped
    or not), a name such as topohub:sndlib/germany50, or a saved problem.
    """
    sys.exit(_run(Request(**flags)))


def _run(request: Request) -> int:
    """Turn whatever happens into an exit code, and whatever the user can mend into one line."""
    if launch.is_shared():
        launch.end_with_launcher()
    from torchnum.cli import terminal

    with terminal.collect_warnings() as notices:
        try:
            with terminal.working("Starting"):
                from torchnum.cli import steps

                ranks = steps.meet(request)
            try:
                status = steps.run(request, notices, ranks)
            except InputError as error:  # every rank has it
                with ranks.together():  # torchrun ends them all as soon as one exits
                    if ranks.rank == 0:
                        terminal.complain(f"Error: {error}")
                return BAD_INPUT
            return OPTIMAL if status == "optimal" else STOPPED_EARLY
        except KeyboardInterrupt:
            if launch.is_first():
                terminal.complain("Interrupted.")
            return STOPPED_EARLY
        except RankError as error:  # any rank says so, since rank 0 may be the one that is lost
            terminal.complain(f"Error: {error}")
            return RANK_LOST
        except BrokenPipeError:
            raise  # click ends quietly when a reader such as `head` goes away
        except (InputError, OSError) as error:
            terminal.complain(f"Error: {error}")
        except MemoryError:
            terminal.complain("Error: out of memory; ask for fewer --paths or fewer --demands")
    return BAD_INPUT
