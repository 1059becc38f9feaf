"""The `torchnum` command: arguments in, exit code out.

Each subcommand is a file in `commands`, made of the groups in `flags` and the steps in `steps`.
Whatever needs torch loads late, so that `--help` and a mistyped flag answer at once.
"""

import click

from torchnum import __version__
from torchnum.cli.commands.balance import balance
from torchnum.cli.commands.compile import compile_kernels
from torchnum.cli.commands.deploy import deploy
from torchnum.cli.commands.plan import plan
from torchnum.cli.commands.solve import solve


@click.group(
    commands=[solve, balance, deploy, plan, compile_kernels],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="torchnum", message="%(prog)s %(version)s")
def main() -> None:
    """Share a network's capacity among its sessions, with a proof of how good the answer is."""
