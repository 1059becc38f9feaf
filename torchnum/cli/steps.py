"""The steps that subcommands share: check the flags, load, route and report."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import click
import torch

from torchnum.batch.cases import Cases
from torchnum.cli import terminal
from torchnum.cli.flags import (
    Failing,
    Hardware,
    Judging,
    Output,
    Reading,
    Request,
    Routing,
    Solving,
    given,
)
from torchnum.cli.running import BAD_INPUT, OVER_LIMIT
from torchnum.collectives import Ranks
from torchnum.distributed import launch, shares
from torchnum.distributed.api import launched_ranks
from torchnum.errors import InfeasibleError, InputError, flag
from torchnum.io import saved
from torchnum.io.demand_files import list_files
from torchnum.io.plot import picture
from torchnum.io.read import read_network, read_series
from torchnum.io.report import results
from torchnum.io.report.answer import Answer
from torchnum.io.report.display import csv_line
from torchnum.io.report.explain import explanation_rows
from torchnum.io.report.names import Names
from torchnum.io.report.summary import Summary, to_json
from torchnum.io.tables.units import parse_lone_quantity
from torchnum.model.penalties.base import parse_penalty
from torchnum.model.problem import Problem
from torchnum.networks.network import Network
from torchnum.networks.routing import route
from torchnum.networks.series import Series
from torchnum.solvers.drivers.choice import check_method
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Solution
from torchnum.storage import atomic_write, check_destination, check_folder, is_archive


@contextmanager
def on_ranks(request: Hardware) -> Iterator[Ranks]:
    """Join the other ranks, if any. Bad input reaches them all, and rank 0 alone reports it."""
    with terminal.working("Starting"):
        ranks = launched_ranks(request.threads, request.rank_timeout)
    try:
        yield ranks
    except InputError as error:
        with ranks.together():  # torchrun ends them all as soon as one exits
            if ranks.rank == 0:
                terminal.complain(f"Error: {error}")
        sys.exit(BAD_INPUT)


class Inputs(NamedTuple):
    series: Series | None  # of one snapshot, unless the demands have more; None for a saved problem
    options: Options
    device: torch.device | None


def read(request: Request, ranks: Ranks) -> Inputs:
    """Check the flags, then read the network and its demands."""
    with ranks.together():
        if ranks.size > 1:
            check_ranks(request, ranks)
        check_paths(request)
        device = set_up_torch(request)
        options = solve_options(request)
    with ranks.together():
        series = None if is_archive(request.source) else load_series(request, ranks)
    return Inputs(series, options, device)


def cases_of(request: Failing, series: Series) -> Cases:
    return Cases.of(series, **given(request, Failing))


def prepare(
    request: Request, inputs: Inputs, ranks: Ranks
) -> tuple[Network | None, Problem, Options]:
    """Route this rank's share of one problem. A saved problem comes with no network."""
    series, options, device = inputs
    with ranks.together():
        if ranks.rank == 0:
            check_outputs(request)
    with ranks.together():
        if series is None:
            network, problem = None, load_problem(request)
        else:
            network = series.network
            with terminal.working("Finding paths"):
                problem = route(network, share=(ranks.rank, ranks.size), **given(request, Routing))
        if request.save_problem:
            saved.save(problem, request.save_problem)
        if device is not None:
            problem = problem.to(device)
        if options.warm_start is not None and ranks.size > 1:
            start = shares.share_of_solution(options.warm_start, problem, ranks)
            options = replace(options, warm_start=start)
    return network, problem, options


@contextmanager
def naming_links(network: Network | None) -> Iterator[None]:
    """Minimums that do not fit are reported with the links' names."""
    try:
        yield
    except InfeasibleError as error:
        if network is None:
            raise
        raise InputError(error.describe(Names(network).link)) from None


def report(request: Output, answer: Answer, notices: list[str], ranks: Ranks) -> Summary:
    """Write the files that were asked for, and print the summary."""
    summary = shares.summarize_all(answer, notices, ranks)
    with ranks.together():
        try:
            with terminal.working("Writing results"):
                if request.save_solution:
                    shares.save_solution(answer.solution, request.save_solution, ranks)
                if request.out:
                    shares.write_tables(answer, summary, request.out, ranks)
                if request.out and answer.network and (explained := answer.question.explained):
                    with atomic_write(request.out / "explain.csv") as file:
                        file.writelines(map(csv_line, explanation_rows(explained, answer.network)))
                if request.plot:
                    shares.plot(answer, request.plot, ranks)
        finally:  # a full disk must not cost the summary too
            if ranks.rank == 0 and request.json:
                click.echo(to_json(summary))
            elif ranks.rank == 0:
                terminal.print_summary(summary, answer.network.notices if answer.network else ())
    return summary


def conclude(request: Judging, summary: Summary) -> bool:
    """Whether the run is optimal. One that fails its `--limit` ends here."""
    if request.limit is not None and summary["fits"] is False:
        sys.exit(OVER_LIMIT)
    return summary["status"] == "optimal"


def check_ranks(request: Request, ranks: Ranks) -> None:
    """Refuse what several ranks cannot do, and flags that would put them out of step."""
    if is_archive(request.source) or request.save_problem:
        what = "--save-problem" if request.save_problem else f"the saved problem {request.source}"
        raise InputError(
            f"{what} needs every path in one process, and under torchrun each rank has only its "
            "own; run it without torchrun, or let the ranks route the network"
        )
    facts = {flag(each.name): getattr(request, each.name) for each in fields(Routing)}
    facts["--fail"] = [each for each in request.fail or () if each not in request.case_files]
    facts |= {"--scale": request.scale, "--bundle": request.bundle}
    for name in ("warm_start", "save_solution", "out", "plot", "change", "routing"):
        facts[flag(name)] = "one" if getattr(request, name, None) else "none"
    ranks.agree(facts, "Run the same command on every host")


def check_paths(request: Request) -> None:
    if request.path_file and request.paths is not None:
        raise InputError("--paths and --path-file both choose the paths; give one of them")
    if request.path_file and getattr(request, "routing", None):
        raise InputError("--routing and --path-file both choose the paths; give one of them")


def check_outputs(
    request: Request, tables: Callable[[Path], list[Path]] = results.result_files
) -> None:
    """Find out before a long solve that its results could not be written."""
    files = [
        (flag(name), path)
        for name in ("plot", "save_problem", "save_solution", "checkpoint")
        if (path := getattr(request, name))
    ]
    if request.out:
        explained = [request.out / "explain.csv"] * bool(getattr(request, "explain", None))
        files += [("--out", path) for path in (*tables(request.out), *explained)]
    inputs = [request.source, request.path_file, *list_files(request.demands or ())]
    inputs += [*request.case_files, getattr(request, "routing", None)]
    for name, path in files:
        # Re-solving may keep its solution in one file; no other input is ever replaced.
        start = None if name == "--save-solution" else request.warm_start
        check_destination(path, inputs=filter(None, [*inputs, start]))
    if request.plot:
        picture.check_plot(request.plot)
    if request.log_dir:
        check_folder(request.log_dir)
        files.append(("--log-dir", request.log_dir / "events"))
    for (name, path), (other_name, other) in permutations(files, 2):
        if Path(os.path.realpath(other)).is_relative_to(os.path.realpath(path)):
            raise InputError(f"{name} and {other_name} both need {path}; give each its own name")


def set_up_torch(request: Hardware) -> torch.device | None:
    """Set the thread count, and return the device once it has been seen to work."""
    if request.threads:
        torch.set_num_threads(request.threads)
    if request.device is None:
        return None
    try:
        if request.device == "cuda" and launch.is_shared():
            torch.cuda.set_device(launch.local_rank())
        probe = torch.zeros(1, dtype=torch.float64, device=request.device)
        probe.add(1).item()
    except (AssertionError, AttributeError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).split("\n")[0][:200]
        raise InputError(f"--device {request.device} cannot be used ({reason}); try cpu") from None
    return probe.device


def load_series(request: Reading, ranks: Ranks) -> Series:
    with terminal.working("Reading the network"):
        if request.at is None:
            series = read_series(**given(request, Reading))
        else:
            series = Series.of(read_network(**given(request, Reading)), request.at)
    if ranks.size > 1:
        shares.check_network(series.network, ranks)
    return series


def refuse_with_saved(request: Reading, names: list[str]) -> None:
    if names:
        raise InputError(
            f"{request.source} is a saved problem, whose paths and demands are fixed, so "
            f"{flag(names[0])} does not apply; drop it, or give the network file"
        )


def load_problem(request: Request) -> Problem:
    names = given(request, Reading) | given(request, Routing)
    harmless = ["source", "capacity", "alpha", "penalty"] + (
        [] if request.disjoint else ["disjoint"]
    )
    refuse_with_saved(request, [name for name in names if name not in harmless])
    capacity = None
    if request.capacity is not None:
        capacity, unit = parse_lone_quantity(request.capacity, "--capacity")
        if unit is not None:
            raise InputError(
                f"{request.source} is a saved problem, which does not record its unit; "
                "give --capacity as a plain number in the problem's own unit"
            )
    changes: dict[str, Any] = {"alpha": request.alpha, "penalty": request.penalty}
    return saved.load_as(request.source, Problem).replace(capacity=capacity, **changes)


def solve_options(request: Request) -> Options:
    """Those not given keep the defaults of `solve`."""
    check_method(request.method)  # a slip here should not cost a long path search
    if request.penalty is not None:
        parse_penalty(request.penalty)
    if request.checkpoint_every is not None and request.checkpoint is None:
        raise InputError("--checkpoint-every needs a file to save in: add --checkpoint FILE")
    keywords = given(request, Solving)
    if request.warm_start:
        keywords["warm_start"] = saved.load_as(request.warm_start, Solution)
    return Options(**keywords, log_dir=request.log_dir, progress=True)
