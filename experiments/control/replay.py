"""Replay arrivals, departures and a link failure: `python -m experiments.control.replay`."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np

import torchnum
from experiments.control.traffic import Backbone, FatTree, Traffic
from experiments.paper import style
from experiments.report import DOCS
from torchnum import Solution

PATHS, REPLACED, TOL = 4, 0.01, 1e-3
MEASURES = {"gap": "Gap", "throughput": "Throughput", "milliseconds": "Time of a tick (ms)"}


class Tick(NamedTuple):
    leaving: np.ndarray  # numbers of sessions, which count in the order of arrival
    arriving: range
    capacity: np.ndarray


Controller = Callable[[Tick], Solution]


@dataclass
class Scenario:
    """Every controller meets the same changes, and begins at the same optimum."""

    traffic: Traffic
    sessions: int
    length: int

    def __post_init__(self) -> None:
        self.replaced = max(int(REPLACED * self.sessions), 1)
        self.pool = self.traffic.draw(self.sessions + self.length * self.replaced)
        present = np.arange(len(self.pool["weight"])) < self.sessions
        self.problem = torchnum.Problem(
            capacity=self.traffic.capacity, demand=np.where(present, inf, 0), **self.pool
        )
        self.optimum = torchnum.solve(self.problem, tol=TOL)
        self.outage = range(self.length // 3, 2 * self.length // 3)

    def arrivals(self, sessions: range) -> dict[str, Any]:
        first, last = sessions.start, sessions.stop
        return {
            "incidence": self.pool["incidence"][:, PATHS * first : PATHS * last],
            "session": np.arange(last - first).repeat(PATHS),
            "weight": self.pool["weight"][first:last],
        }

    def ticks(self) -> Iterator[Tick]:
        rng, live, failed = np.random.default_rng(0), np.arange(self.sessions), self._failed()
        for tick in range(self.length):
            first = self.sessions + tick * self.replaced
            places = rng.choice(self.sessions, self.replaced, replace=False)
            arriving, leaving = range(first, first + self.replaced), live[places]
            live[places] = arriving
            yield Tick(leaving, arriving, failed if tick in self.outage else self.traffic.capacity)

    def _failed(self) -> np.ndarray:
        """The capacities without the most valuable link that every session can avoid."""
        worth = (self.optimum.prices * self.optimum.loads).numpy()
        for link in (-worth).argsort():
            crosses = self.pool["incidence"][[link], :].toarray().reshape(-1, PATHS)
            if not crosses.all(1).any():
                break
        return np.where(np.arange(len(worth)) == link, 0, self.traffic.capacity)


def optimizer_loop(scenario: Scenario, *, method: str, steps: int) -> Controller:
    """The model holds every session that will ever come, with demand 0 while it is away."""
    model = torchnum.NUMModel(scenario.problem, method=method, warm_start=scenario.optimum)
    kind = torchnum.ExpNUM if method == "exp-num" else torchnum.PGA
    optimizer = kind(model.parameters(), lr=1.0, maximize=True)
    demand = scenario.problem.demand.numpy().copy()
    optimizer.zero_grad()  # torch's first call of this imports for seconds

    def control(tick: Tick) -> Solution:
        demand[tick.leaving], demand[tick.arriving] = 0, inf
        model.set(demand=demand, capacity=tick.capacity)
        for _ in range(steps):
            optimizer.zero_grad()
            model().backward()
            optimizer.step()
            model.update()
        return model.solution()

    return control


def allocator_loop(scenario: Scenario, **options: Any) -> Controller:
    first = scenario.arrivals(range(scenario.sessions))
    allocator = torchnum.Allocator(torchnum.Problem(capacity=scenario.traffic.capacity, **first))
    allocator.solve(tol=TOL)

    def control(tick: Tick) -> Solution:
        allocator.remove(tick.leaving)  # ids count in the order of arrival too
        allocator.add(**scenario.arrivals(tick.arriving))
        allocator.set(capacity=tick.capacity)
        return allocator.solve(tol=TOL, **options)

    return control


def replay(scenario: Scenario, control: Controller, log_dir: Path) -> dict[str, list[float]]:
    trace: dict[str, list[float]] = {name: [] for name in MEASURES}
    with torchnum.Logger(log_dir) as logger:
        for number, tick in enumerate(scenario.ticks()):
            started = time.perf_counter()
            solution = control(tick)
            milliseconds = 1000 * (time.perf_counter() - started)
            figures = solution.gap, float(solution.rates.sum()), milliseconds
            logged: dict[str, Any] = dict(zip(MEASURES, figures, strict=True))
            logger.log(number, **logged)
            for name, each in logged.items():
                trace[name].append(each)
    return trace


def draw(
    traces: dict[tuple[str, str], dict[str, list[float]]],
    measures: Sequence[str],
    outage: range,
    path: Path,
) -> None:
    networks, names = ([*dict.fromkeys(each)] for each in zip(*traces, strict=True))
    colours = dict(zip(names, (style.ORANGE, style.BLUE, style.GREEN, style.INK), strict=True))
    with matplotlib.rc_context(style.SETTINGS):  # type: ignore[arg-type]
        title = "1 % of the sessions are replaced in each tick, and a link fails (shaded)"
        figure, grid = style.panels(title, len(networks), len(measures), height=2.4, sharex=True)
        for network, row in zip(networks, grid, strict=True):
            for measure, axes in zip(measures, row, strict=True):
                axes.axvspan(outage.start - 0.5, outage.stop - 0.5, color="#F2F2F2", zorder=0)
                for name in names:
                    values = traces[network, name][measure]
                    axes.plot(values, color=colours[name], label=name, linewidth=1.1)
                axes.set(title=f"{MEASURES[measure]}, {network}", xlabel="Tick")
                axes.set_yscale("log" if measure == "gap" else "linear")
        style.legend(figure, len(names))
        style.save(figure, path)


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], dict[str, list[float]]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=5000)
    parser.add_argument("--ticks", type=int, default=90)
    parser.add_argument("--steps", type=int, default=5, help="in each tick")
    parser.add_argument("--ports", type=int, default=8, help="of the fat tree's switches")
    parser.add_argument("--nodes", type=int, default=50, help="of the backbone")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the logs go")
    parser.add_argument("--figure", type=Path, default=DOCS / "figures" / "control.png")
    parser.add_argument("--draw", nargs="+", choices=MEASURES, default=[*MEASURES])
    options = parser.parse_args(argv)
    warnings.filterwarnings("ignore", ".* can get nothing", torchnum.NUMWarning)  # not there yet
    steps = options.steps
    controllers = {
        "exp-num": (
            f"ExpNUM, {steps} steps",
            partial(optimizer_loop, method="exp-num", steps=steps),
        ),
        "pga": (f"PGA, {steps} steps", partial(optimizer_loop, method="pga", steps=steps)),
        "allocator-steps": (
            f"Allocator, max_iter={steps}",
            partial(allocator_loop, max_iter=steps),
        ),
        "allocator": (f"Allocator, tol={TOL:g}", partial(allocator_loop)),
    }
    networks = {
        "fat tree": FatTree(options.ports, PATHS, options.seed),
        "backbone": Backbone(options.nodes, PATHS, options.seed),
    }
    traces = {}
    for network, traffic in networks.items():
        scenario = Scenario(traffic, options.sessions, options.ticks)
        for key, (name, make) in controllers.items():
            log_dir = options.runs / "control" / network.replace(" ", "-") / key
            trace = traces[network, name] = replay(scenario, make(scenario), log_dir)
            medians = (f"{each} {np.median(values):.3g}" for each, values in trace.items())
            print(f"{network}, {name}: median {', '.join(medians)}", flush=True)
    draw(traces, options.draw, scenario.outage, options.figure)
    return traces


if __name__ == "__main__":
    main()
