"""What every experiment's command does: measure, keep the results, draw, and publish."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from experiments import report
from experiments.paper import style
from experiments.paper.setting import TOPOLOGIES

_FLAGS = ("sessions", "seed", "topology")
_TOPOLOGIES = {make.__name__.replace("_", "-"): name for name, make in TOPOLOGIES.items()}


@dataclass(frozen=True)
class Choices:
    """What the flags ask for. None leaves an experiment its own."""

    quick: bool = False
    sessions: int | None = None
    seed: int | None = None
    topology: str | None = None  # a key of `TOPOLOGIES`

    @property
    def as_published(self) -> bool:
        return self == Choices()

    @property
    def topologies(self) -> list[str]:
        return [self.topology] if self.topology else list(TOPOLOGIES)[: 1 if self.quick else None]

    @property
    def instance(self) -> dict[str, Any]:
        """The keywords of `table_three` that were given."""
        return {name: value for name in _FLAGS if (value := getattr(self, name)) is not None}


@dataclass(frozen=True)
class Experiment:
    """`measure(choices, log_dir)` is the costly part; the rest needs only its table."""

    name: str
    summary: str | None
    measure: Callable[[Choices, Path], pd.DataFrame]
    tabulate: Callable[[pd.DataFrame], str]
    draw: Callable[[pd.DataFrame], dict[str, Figure]]
    fixed: bool = False  # whether it has one instance, and so takes no size, seed or topology

    def __call__(self, argv: Sequence[str] | None = None) -> pd.DataFrame:
        parser = argparse.ArgumentParser(
            prog=f"python -m experiments.paper.{self.name}", description=self.summary
        )
        parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ be")
        parser.add_argument("--redraw", action="store_true", help="reuse the last run's results")
        parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the logs go")
        if not self.fixed:
            parser.add_argument("--sessions", type=partial(_count, 1), help="one size of your own")
            parser.add_argument("--seed", type=partial(_count, 0), help="one seed of your own")
            parser.add_argument("--topology", choices=_TOPOLOGIES, help="one kind of random graph")
        arguments = parser.parse_args(argv)
        given = {name: getattr(arguments, name, None) for name in _FLAGS}
        own = "".join(f"-{name}={value}" for name, value in given.items() if value is not None)
        topology = _TOPOLOGIES.get(given["topology"] or "")
        choices = Choices(arguments.quick, given["sessions"], given["seed"], topology)

        folder = arguments.runs / f"paper{'-quick' * choices.quick}{own}" / self.name
        saved = folder / "results.csv"
        if not arguments.redraw:
            folder.mkdir(parents=True, exist_ok=True)
            self.measure(choices, folder).to_csv(saved, index=False)
        elif not saved.exists():
            parser.error(f"there is no {saved} to redraw: run once without --redraw")
        results = pd.read_csv(saved)

        markdown = self.tabulate(results)
        print(markdown)
        if choices.as_published:
            report.publish(self.name, markdown, page="paper.md")
        pictures = report.DOCS / "figures" if choices.as_published else folder
        with matplotlib.rc_context(style.SETTINGS):  # type: ignore[arg-type]
            for name, figure in self.draw(results).items():
                style.save(figure, pictures / f"{name}.png")
                print(f"\nFigure: {pictures / name}.png")
        print(f"Results and TensorBoard logs: {folder}")
        return results


def _count(least: int, text: str) -> int:
    if not (text.isdecimal() and int(text) >= least):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    return int(text)
