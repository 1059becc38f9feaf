"""Run every benchmark, each in a process of its own, and publish its tables."""

import argparse
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def benchmarks() -> list[str]:
    """The modules here that are commands. They are read, not imported: some peers clash."""
    modules = sorted(FOLDER.glob("[!_]*.py"))
    return [module.stem for module in modules if "\ndef main(" in module.read_text("utf-8")]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; docs/ is left alone")
    parser.add_argument("--only", nargs="+", choices=benchmarks(), help="run just these")
    options = parser.parse_args(argv)
    if options.quick:
        print("Quick mode only checks that each benchmark runs. Its figures mean little.")
    failed = []
    for name in options.only or benchmarks():
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, "-m", f"{__package__}.{name}", *["--quick"] * options.quick]
        if subprocess.run(command, cwd=FOLDER.parents[1], check=False).returncode:
            failed.append(name)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
