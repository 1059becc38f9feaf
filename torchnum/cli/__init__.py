"""The `torchnum` command: arguments in, exit code out."""

from torchnum.cli.command import main

__all__ = ["main"]
