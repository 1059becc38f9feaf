"""What every experiment's command does: measure, keep the results, draw, and publish."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from experiments import report
from experiments.paper import style


@dataclass(frozen=True)
class Experiment:
    """`measure(quick, log_dir)` is the costly part; the rest needs only the table that it gives."""

    name: str
    summary: str | None
    measure: Callable[[bool, Path], pd.DataFrame]
    tabulate: Callable[[pd.DataFrame], str]
    draw: Callable[[pd.DataFrame], dict[str, Figure]]

    def __call__(self, argv: Sequence[str] | None = None) -> pd.DataFrame:
        parser = argparse.ArgumentParser(
            prog=f"python -m experiments.paper.{self.name}", description=self.summary
        )
        parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ be")
        parser.add_argument("--redraw", action="store_true", help="reuse the last run's results")
        parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the logs go")
        arguments = parser.parse_args(argv)

        folder = arguments.runs / ("paper-quick" if arguments.quick else "paper") / self.name
        saved = folder / "results.csv"
        if not arguments.redraw:
            folder.mkdir(parents=True, exist_ok=True)
            self.measure(arguments.quick, folder).to_csv(saved, index=False)
        elif not saved.exists():
            parser.error(f"there is no {saved} to redraw: run once without --redraw")
        results = pd.read_csv(saved)

        markdown = self.tabulate(results)
        print(markdown)
        if not arguments.quick:
            report.publish(self.name, markdown, page="paper.md")
        pictures = folder if arguments.quick else report.DOCS / "figures"
        with matplotlib.rc_context(style.SETTINGS):  # type: ignore[arg-type]
            for name, figure in self.draw(results).items():
                style.save(figure, pictures / f"{name}.png")
                print(f"\nFigure: {pictures / name}.png")
        print(f"Results and TensorBoard logs: {folder}")
        return results
