"""`read_network` and `read_series`: from files to a `Network`, or to a `Series` of them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchnum.errors import InputError, option_or_flag
from torchnum.io.decoding.files import read_bytes
from torchnum.io.decoding.text import decode
from torchnum.io.demand_files import list_files, read_demand_files
from torchnum.io.formats.contents import Snapshots, Topology, Traffic
from torchnum.io.formats.detect import read_topology
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.path_file import with_path_file
from torchnum.io.scale import Scale
from torchnum.io.snapshots import stack_snapshots, take_snapshot
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.units import parse_lone_quantity
from torchnum.io.wording import listed, quoted
from torchnum.networks.network import Network, attach_demands, build_network
from torchnum.networks.series import Series
from torchnum.networks.topohub import PREFIX, topohub_file
from torchnum.storage import StrPath


class _Rate(NamedTuple):
    number: float
    unit: float | None


def read_network(
    source: StrPath,
    demands: StrPath | Sequence[StrPath] | None = None,
    *,
    capacity: float | str | None = None,
    default_capacity: float | str | None = None,
    capacity_attribute: str | None = None,
    length_attribute: str | None = None,
    directed: bool | None = None,
    at: int | str | None = None,
    path_file: StrPath | None = None,
    delay_attribute: str | None = None,
    price_attribute: str | None = None,
) -> Network:
    """Read a network and its demands. Whatever had to be assumed is in `Network.notices`.

    Formats are recognised by content, and any file may be gzipped.

    Args:
        source: A GML, GraphML, node-link JSON, SNDlib or REPETITA file, a table of edges, or a
            TopoHub key such as `"topohub:sndlib/germany50"`.
        demands: A table of demands, a matrix (text or `.npy`), or an SNDlib or REPETITA file.
            By default the source's own demands, else every ordered pair with no upper bound.
            Several files, a folder or a pattern such as `"tm/*.csv"` are a series.
        capacity: The capacity of every edge, as a number or as text such as `"10G"`.
        default_capacity: The capacity of the edges that the file gives none for.
        capacity_attribute: The attribute or column with the capacities, if its name is unusual.
        length_attribute: The same for routing weights. `"hops"` gives every link length 1.
        directed: Whether each edge is one link or a link each way. By default as the file
            says; an edge list is undirected unless it lists some pair in both directions.
        at: The snapshot to take from a series of demands: its position from 0, or its time.
        path_file: A file of the paths that each pair may use, which `route` then keeps.
        delay_attribute: The attribute or column with the delays, if its name is unusual.
        price_attribute: The same for the price of one more unit of capacity.

    Raises:
        InputError: Naming the file and line, or the argument, and the cure.
    """
    options = LinkOptions(
        capacity_attribute,
        length_attribute,
        directed,
        capacity is not None,
        demands is not None,
        delay_attribute,
        price_attribute,
    )
    inputs = _read_inputs(source, demands, capacity, default_capacity, options, path_file)
    traffic = inputs.traffic
    if traffic is None and at is not None:
        raise InputError(
            f"{option_or_flag('at')} takes a snapshot from a series of demands, but {source} has "
            f"no demands. Give the series with {option_or_flag('demands')}."
        )
    if traffic is not None:
        traffic = take_snapshot(Snapshots.of(traffic, _called(source, demands)), at)
    return inputs.network(traffic)[0]


def read_series(
    source: StrPath,
    demands: StrPath | Sequence[StrPath] | None = None,
    *,
    capacity: float | str | None = None,
    default_capacity: float | str | None = None,
    capacity_attribute: str | None = None,
    length_attribute: str | None = None,
    directed: bool | None = None,
    path_file: StrPath | None = None,
    delay_attribute: str | None = None,
    price_attribute: str | None = None,
) -> Series:
    """Read a network with every snapshot of its demands. The arguments are `read_network`'s.

    A series is a text file with a flattened matrix on each line, a 3-D `.npy` file, a table with
    a time column, or several files. Any other input gives a series of one.
    """
    options = LinkOptions(
        capacity_attribute,
        length_attribute,
        directed,
        capacity is not None,
        demands is not None,
        delay_attribute,
        price_attribute,
    )
    inputs = _read_inputs(source, demands, capacity, default_capacity, options, path_file)
    series = Snapshots.of(inputs.traffic, _called(source, demands)) if inputs.traffic else None
    if series is None or len(series.times) == 1:
        network, _ = inputs.network(take_snapshot(series, None) if series else None)
        return Series.of(network, series.times[0] if series else "0")
    traffic, positions, demand = stack_snapshots(series)
    network, factor = inputs.network(traffic)
    demand = demand.compress(traffic.demands.source != traffic.demands.target, axis=1)
    with np.errstate(over="ignore"):
        demand *= factor
    times = tuple(series.times[position] for position in positions)
    return Series(network, times, demand, _positions=tuple(positions))


@dataclass(frozen=True)
class _Inputs:
    """What the files hold and what the arguments add, each still in its own unit."""

    name: str
    topology: Topology
    traffic: Traffic | Snapshots | None
    override: _Rate | None
    default: _Rate | None
    path_file: Path | None
    notices: list[str]

    def network(self, traffic: Traffic | None) -> tuple[Network, float]:
        """The network with these demands, and the factor that brought them to its unit."""
        topology, override = self.topology, self.override
        unknown = np.isnan(np.asarray(topology.edges.capacity))
        default = self.default if override is None and unknown.any() else None
        units = {} if unknown.all() else {"the capacities": topology.unit}
        if given := override or default:
            units["the capacity" if override else "the default capacity"] = given.unit
        if traffic is not None and traffic.demands.demand is not None:
            units["the demands"] = traffic.unit
        scale = Scale(units)
        if traffic and traffic.other_unit and scale.unit and not traffic.unit:
            raise InputError(
                f"{traffic.locate(0)}: the demands are in {quoted(traffic.other_unit)}, but the "
                f"capacities in {scale.name}. Convert the demands to a rate such as Mbps or MB/s."
            )

        network = _build(topology, override, default, scale)
        own = traffic.notices if traffic else ()
        notes = (*self.notices, *own, *scale.notices, *network.notices)
        network = replace(network, name=self.name, unit=scale.name, notices=notes)
        if traffic is not None:
            network = _attach(network, traffic, scale)
        if self.path_file is not None:
            names = NodeIndex(network.nodes).names
            document = decode(read_bytes(self.path_file), str(self.path_file), names)
            network = with_path_file(network, document)
        return network, scale.factor(traffic.unit if traffic else None)


def _read_inputs(
    source: StrPath,
    demands: StrPath | Sequence[StrPath] | None,
    capacity: float | str | None,
    default_capacity: float | str | None,
    options: LinkOptions,
    path_file: StrPath | None,
) -> _Inputs:
    override = _rate(capacity, "capacity")
    default = _rate(default_capacity, "default_capacity")
    paths = None if path_file is None else _path(path_file, "path_file")
    name, topology, notices = _read_source(source, options)
    traffic = topology.traffic
    if demands is not None:
        several = demands if isinstance(demands, list | tuple) and demands else [demands]
        others = [_path(source, "source"), *filter(None, [paths])]
        files = list_files([_path(each, "demands") for each in several], others)
        index = NodeIndex(topology.nodes)
        if topology.hosts:
            index = index.with_hosts(topology.hosts, "as the network's hosts, in their order")
        traffic = read_demand_files(files, index, notices)
    return _Inputs(name, topology, traffic, override, default, paths, notices)


def _called(source: StrPath, demands: object) -> str:
    """The name of the one file that holds the demands."""
    return str(demands[0] if isinstance(demands, list | tuple) else demands or source)


def _path(value: object, argument: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"{argument} must be the path of a file, not a {type(value).__name__}. "
            "Network.from_networkx takes graphs and demands that are in memory."
        )
    return Path(os.path.expanduser(os.fsdecode(value)))


def _read_source(source: StrPath, options: LinkOptions) -> tuple[str, Topology, list[str]]:
    """The network's name, its topology, and the notices from reading it."""
    if isinstance(source, str) and source.startswith(PREFIX):  # TopoHub ships node-link JSON
        key = source.removeprefix(PREFIX)
        topology, notices = read_topology(topohub_file(key), source, options)
        return key, replace(topology, attributes=()), notices
    path = _path(source, "source")
    return Path(path.name.removesuffix(".gz")).stem, *read_topology(path, str(path), options)


def _rate(value: object, argument: str) -> _Rate | None:
    if value is None:
        return None
    where = option_or_flag(argument)
    if isinstance(value, str):
        rate = _Rate(*parse_lone_quantity(value, where))
    elif isinstance(value, Real) and not isinstance(value, bool):
        rate = _Rate(float(value), None)
    else:
        raise InputError(f"{where} must be one number, or text such as '10G', not {quoted(value)}.")
    if not rate.number >= 0:
        raise InputError(f"{where} must be 0 or more, not {quoted(value)}.")
    return rate if rate.unit is None else _Rate(rate.number * rate.unit, 1.0)


def _times(values: ArrayLike | None, factor: float) -> np.ndarray | None:
    with np.errstate(over="ignore"):
        return None if values is None else np.asarray(values) * factor


def _build(
    topology: Topology, override: _Rate | None, default: _Rate | None, scale: Scale
) -> Network:
    try:
        return build_network(
            topology.nodes,
            topology.edges.in_unit(scale.factor(topology.unit)),
            capacity=override and override.number * scale.factor(override.unit),
            default_capacity=default and default.number * scale.factor(default.unit),
            locate=topology.locate,
        )
    except InputError as error:
        if override or default or not topology.attributes:
            raise
        raise InputError(
            f"{error}. If the capacity is one of {listed(topology.attributes)}, "
            f"name it with {option_or_flag('capacity_attribute')}."
        ) from None


def _attach(network: Network, traffic: Traffic, scale: Scale) -> Network:
    demand = _times(traffic.demands.demand, scale.factor(traffic.unit))
    minimum = _times(traffic.demands.minimum, scale.factor(traffic.unit))
    demands = replace(traffic.demands, demand=demand, minimum=minimum)
    return attach_demands(network, demands, traffic.walks, locate=traffic.locate)
