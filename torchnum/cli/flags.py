"""The flags, in groups that subcommands share. Each field is a flag of the same name."""

# ruff: noqa: RUF009  # the calls in the groups return dataclass fields

import math
import os
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import click

from torchnum.errors import flag, warn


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


class _Fraction(_Number):
    """A number, or a percentage with its sign."""

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        text = str(value).strip()
        return super().convert(text.removesuffix("%"), param, ctx) / (100 if "%" in text else 1)


class _PathChoice(click.ParamType):
    """A number of paths, or the name of a routing."""

    name = "paths"
    _NAMED = ("all", "ecmp")

    def convert(self, value: Any, param: Any, ctx: Any) -> int | str:
        if (word := str(value).lower()) in self._NAMED:
            return word
        count = 0
        with suppress(ValueError):
            count = int(value)
        if count < 1:
            named = " or ".join(self._NAMED)
            self.fail(f"{value!r} is not a whole number of 1 or more, {named}.", param, ctx)
        return count


class _Path(click.ParamType):
    """Refuses the empty text of an unset shell variable, which would mean the current folder."""

    name = "path"

    def convert(self, value: Any, param: Any, ctx: Any) -> Path:
        if not str(value):
            self.fail("the name is empty.", param, ctx)
        return Path(os.path.expanduser(value))


_POSITIVE, _NOT_NEGATIVE = _Number(zero=False), _Number(zero=True)


def _option(metavar: str | None, help: str, type: Any = None, **settings: Any) -> Any:
    return field(metadata={"metavar": metavar, "help": help, "type": type, **settings})


def _file(help: str, metavar: str = "FILE") -> Any:
    return _option(metavar, help, _Path())


def parameter(declared: Field[Any]) -> click.Parameter:
    """What click needs to parse a field. One without help is a positional argument."""
    settings = dict(declared.metadata)
    if "help" not in settings:
        return click.Argument([declared.name], **settings)
    return click.Option([settings.pop("names", flag(declared.name))], **settings)


def given(request: Any, group: type) -> dict[str, Any]:
    """The flags of one group that have a value, by name."""
    values = {each.name: getattr(request, each.name) for each in fields(group)}
    return {name: value for name, value in values.items() if value is not None}


def with_last_demands(request: Any) -> Any:
    """The last `--demands` wins, as with any flag, unless `--at` takes one of them all."""
    files = getattr(request, "demands", None)
    if not files or len(files) == 1 or request.at is not None:
        return request
    warn(
        f"Read only the last --demands, {files[-1]}. For a series, give a folder or a quoted "
        "pattern such as 'traffic/*.csv'."
    )
    return replace(request, demands=files[-1:])


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_network`. A rate stays text, so that the reader sees its unit."""

    source: str = field(metadata={"metavar": "NETWORK"})
    demands: tuple[Path, ...] | None = _option(
        "FILE",
        "Traffic table, matrix or series; a folder or a quoted pattern is a "
        "series too. Default: the network's own, else all pairs.",
        _Path(),
        multiple=True,
        callback=lambda _context, _option, files: files or None,
    )
    at: str | None = _option("N", "The snapshot of a series: its position from 0, or its time.")
    path_file: Path | None = _file("The paths of each pair, as lines such as 'A C:A-B-C,A-D-C'.")
    capacity: str | None = _option("RATE", "Capacity of every link: 40, 10G, '2.5 Gbps'.")
    default_capacity: str | None = _option("RATE", "Capacity of the links that have none.")
    capacity_attribute: str | None = _option("NAME", "Attribute or column of capacities.")
    length_attribute: str | None = _option("NAME", "Attribute or column of routing weights.")
    delay_attribute: str | None = _option("NAME", "Attribute or column of delays.")
    price_attribute: str | None = _option("NAME", "Attribute or column of upgrade prices.")
    directed: bool | None = _option(
        None,
        "Whether an edge is one link or two. Default: as the file says or suggests.",
        names="--directed/--undirected",
        default=None,
    )


@dataclass(frozen=True)
class Routing:
    """The keywords of `route`."""

    paths: int | str | None = _option(
        "K|all|ecmp",
        "Give each session its K shortest paths, every path, or ECMP's split. Default: the file's "
        "own, else one.",
        _PathChoice(),
    )
    disjoint: bool = _option(None, "A session's paths share no edge.", is_flag=True)
    max_hops: int | None = _option("N", "Only paths of at most N links.", click.IntRange(min=1))
    max_stretch: float | None = _option(
        "S", "Only paths at most S times as long as the session's shortest.", _POSITIVE
    )
    max_delay: float | None = _option(
        "D", "Only paths with a delay of at most D, in the unit of the file.", _NOT_NEGATIVE
    )
    alpha: float | None = _option(
        "A", "Fairness: 0 throughput, 1 proportional (the default), inf max-min.", _NOT_NEGATIVE
    )
    cost: float | None = _option(
        "C", "Prefer short paths: a unit of rate loses C utility per unit of length.", _NOT_NEGATIVE
    )
    penalty: str | None = _option(
        "NAME[:MU]",
        "A cost of each link's load, in place of its hard capacity: delay, fortz-thorup or "
        "overload, as in delay:0.1 or overload:mu=5,q=2.",
    )


@dataclass(frozen=True)
class Failing:
    """The keywords of `batch.cases.Cases.of`."""

    fail: tuple[str, ...] | None = _option(
        "links|nodes|pairs|FILE",
        "Fail each circuit, each node, each two circuits, or each group in a file. May repeat.",
        multiple=True,
        callback=lambda _context, _option, kinds: kinds or None,
    )
    bundle: bool = _option(None, "Treat parallel circuits as one link.", is_flag=True)
    scale: float | None = _option("FACTOR", "Multiply every demand by this.", _POSITIVE)
    change: Path | None = _file("Add, remove or resize links, or set their metrics, first.")

    @property
    def case_files(self) -> list[str | Path]:
        """The inputs that these flags name, which no output may replace."""
        files = [each for each in self.fail or () if each not in ("links", "nodes", "pairs")]
        return [*files, *filter(None, [self.change])]


@dataclass(frozen=True)
class Judging:
    routing: Path | None = _file("Keep the paths and splits of this file, such as a paths.csv.")
    limit: float | None = _option(
        "U",
        "The highest utilisation that fits: 0.8 or 80%. Above it, or with traffic lost, exit 4.",
        _Fraction(zero=False),
    )
    explain: str | None = _option("A-B", "List the demands on this link, largest first.")


@dataclass(frozen=True)
class Solving:
    """The keywords of `solve`."""

    method: str = _option(
        "NAME",
        "auto (the default), primal-dual, exp-num, pga, ...; a wrong name lists them all.",
        default="auto",
    )
    tol: float = _option(
        "GAP", "The certified gap to reach. Default: 1e-4.", _POSITIVE, default=1e-4
    )
    max_iter: int | None = _option("N", "Stop after N iterations.", click.IntRange(min=0))
    time_limit: float | None = _option("SECONDS", "Stop solving after this long.", _NOT_NEGATIVE)
    warm_start: Path | None = _file("Start from a solution saved with --save-solution.")
    checkpoint: Path | None = _file("Save progress here, and resume from it when run again.")
    checkpoint_every: float | None = _option(
        "SECONDS", "Time between checkpoints. Default: 60.", _NOT_NEGATIVE
    )
    backend: str = _option(
        None,
        "Plain torch operations or compiled kernels. Default: auto.",
        click.Choice(["auto", "torch", "numba"]),
        default="auto",
    )
    keep_detours: bool = _option(
        None, "Do not move traffic to the shorter paths that have room.", is_flag=True
    )


@dataclass(frozen=True)
class Hardware:
    device: str | None = _option("DEVICE", "cpu (the default), cuda, cuda:1, ...")
    threads: int | None = _option("N", "CPU threads to use.", click.IntRange(1, 4096))
    rank_timeout: float | None = _option(
        "SECONDS", "Under torchrun, how long to wait for a silent rank. Default: 300.", _POSITIVE
    )


@dataclass(frozen=True)
class Output:
    out: Path | None = _file(
        "Write summary.json and links.csv here, with sessions.csv and paths.csv, or series.csv, or "
        "failures.csv.",
        "DIR",
    )
    plot: Path | None = _file("Draw the verdict, the map and the main figures (.png, .pdf, .svg).")
    save_problem: Path | None = _file("Save the routed problem, to give as NETWORK later.")
    save_solution: Path | None = _file("Save the solution, for --warm-start or torchnum.load.")
    log_dir: Path | None = _file("Write TensorBoard logs here.", "DIR")
    json: bool = _option(None, "Print the summary as one JSON object.", is_flag=True)


@dataclass(frozen=True)
class Request(Output, Hardware, Solving, Judging, Failing, Routing, Reading):
    """The flags of a subcommand that solves. The help lists the last group first."""
