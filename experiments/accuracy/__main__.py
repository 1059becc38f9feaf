"""Solve hard problems by every way in, and put how many went wrong in docs/scales.md.

python -m experiments.accuracy                       # 10,000 problems by each way
python -m experiments.accuracy batch --problems 500  # the table keeps the other ways' stored rows
"""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

import torchnum
from experiments.accuracy.problems import PROMISED, leaves_wanting, worst_error
from experiments.accuracy.ways import WAYS, Case
from experiments.benchmarks.results import store_row, stored_rows
from experiments.report import publish, table

FIRST_SEED = 2_000_000  # beyond those of the tests
_STORED_EVERY = 100  # problems, so that a run that is cut short still counts


@dataclass
class Tally:
    """One way's problems so far, with the seeds of each fault."""

    way: str
    count: int = 0
    worst: float = 0.0  # the error of an "optimal" answer
    not_optimal: list[int] = field(default_factory=list)
    off: list[int] = field(default_factory=list)
    wanting: list[int] = field(default_factory=list)

    def add(self, case: Case) -> None:
        with warnings.catch_warnings(action="ignore", category=torchnum.NUMWarning):
            solution = WAYS[self.way].solve(case)
        self.count += 1
        if solution.status != "optimal":
            self.not_optimal.append(case.seed)
            return
        problem = case.problem
        error = worst_error(problem, solution, case.optimal) if problem.alpha.any() else 0.0
        self.worst = max(self.worst, error)
        self.off += [case.seed] * (not error <= PROMISED)
        self.wanting += [case.seed] * leaves_wanting(problem, solution)


def measure(tallies: list[Tally], seeds: Iterable[int]) -> None:
    """Ways that take the same case share its reference."""
    for seed in seeds:
        cases = {make: make(seed) for make in {WAYS[each.way].case for each in tallies}}
        for tally in tallies:
            tally.add(cases[WAYS[tally.way].case])


def summary(tallies: list[Tally]) -> str:
    faults = 'Not `"optimal"`', '`"optimal"`, but over 1 % off', '`"optimal"`, but left wanting'
    lines = [
        [
            WAYS[each.way].title,
            f"{each.count:,}",
            *map(len, (each.not_optimal, each.off, each.wanting)),
            f"{100 * each.worst:.2f} %",
        ]
        for each in tallies
    ]
    return table(["Way in", "Problems", *faults, "Worst error"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count the wrong answers to hard problems.")
    parser.add_argument("ways", nargs="*", default=list(WAYS), help=", ".join(WAYS))
    parser.add_argument("--problems", type=int, default=10_000)
    options = parser.parse_args()
    if unknown := set(options.ways) - set(WAYS):
        parser.error(f"no such way: {', '.join(sorted(unknown))}")
    tallies = [Tally(way) for way in options.ways]
    seeds = range(FIRST_SEED, FIRST_SEED + options.problems)
    for first in range(0, len(seeds), _STORED_EVERY):
        measure(tallies, seeds[first : first + _STORED_EVERY])
        for tally in tallies:
            store_row("accuracy", tally.way, asdict(tally))
    markdown = summary([Tally(**row) for row in stored_rows("accuracy", WAYS)])
    publish("accuracy", markdown, "scales.md")
    print(markdown)


if __name__ == "__main__":
    main()
