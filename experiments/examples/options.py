"""The command line that the examples share."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def parse(description: str | None, argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the logs go")
    parser.add_argument("--quick", action="store_true", help="a smaller run of a few seconds")
    parser.add_argument("--seed", type=int, default=0, help="for any random data")
    return parser.parse_args(argv)
