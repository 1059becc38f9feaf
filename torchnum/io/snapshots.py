"""Taking one snapshot of a series of demands, or laying them all side by side."""

import re
from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Integral

import numpy as np
import pandas as pd

from torchnum.errors import InputError, option, option_or_flag, phrase
from torchnum.io.decoding.limits import MAX_BYTES
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.scale import Scale
from torchnum.io.tables.moments import is_moment, order_times
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import Locate, counted, refuse_first
from torchnum.networks.circuits import take
from torchnum.networks.demands import Walks
from torchnum.networks.parts import Demands
from torchnum.networks.tiers import number_tiers

_Route = tuple[list[int], tuple[str, ...]]  # its nodes, and the circuits that it names
_TIME_PREFIX = "time:"
_POSITION = re.compile(r"-?[0-9]{1,18}")
_CELLS_PER_ENTRY = 100  # a series may be sparse, but memory must grow linearly with its files
_FREE_CELLS = MAX_BYTES // 64


def take_snapshot(series: Snapshots, at: object) -> Traffic:
    """The snapshot that `at` names. A series of one needs no `at`."""
    count = len(series.times)
    if at is None and count > 1:
        everything = phrase(python=", or read them all with read_series", command="")
        raise InputError(
            f"{series.name} is a series of {counted(count, 'snapshot')} ({listed(series.times)}). "
            f"Take one with {option('at', 0)} to {option('at', count - 1)}{everything}."
        )
    position = 0 if at is None else _position(series, at)
    traffic = series.read(position)
    if not len(traffic.demands.source) or (count > 1 and _is_hole(traffic)):
        raise InputError(f"{series.name} holds no demands in snapshot {position}.")
    if count == 1:
        return traffic
    time = series.times[position]
    named = "" if time == str(position) else f", {quoted(time)}"
    notice = f"Took snapshot {position} of 0 to {count - 1}{named}."
    if str(at) != time and str(at) in series.times:
        notice += f" For the time {at}, give {option('at', f'{_TIME_PREFIX}{at}')}."
    demands, blanks = traffic.demands, traffic.blanks
    if demands.demand is not None and (blank := np.isnan(demands.demand)).any():
        least = None if demands.minimum is None else np.where(blank, 0, demands.minimum)
        demands = replace(demands, demand=np.where(blank, 0, demands.demand), minimum=least)
        blanks += int(blank.sum())
    notices = [notice, *traffic.notices] + [_missing(blanks)] * bool(blanks)
    return replace(traffic, demands=demands, notices=notices)


def _is_hole(traffic: Traffic) -> bool:
    """Whether a snapshot has no measurement at all, as when the collector was down."""
    demands = traffic.demands
    unmeasured = (
        not len(demands.source) if demands.demand is None else np.isnan(demands.demand).all()
    )
    return bool(unmeasured) and not traffic.zeros


def _missing(blanks: int) -> str:
    return (
        f"Took {counted(blanks, 'blank demand')} in the series for missing measurements, which "
        "carry nothing. Write inf for a demand with no upper bound."
    )


def _position(series: Snapshots, at: object) -> int:
    count = len(series.times)
    if isinstance(at, bool) or not isinstance(at, Integral | str):
        raise InputError(f"at must be a snapshot's position, or its time as text, not {at!r}.")
    text = str(at).strip()
    if _POSITION.fullmatch(text) and -count <= int(text) < count:
        return int(text) % count
    time = text.removeprefix(_TIME_PREFIX)
    if series.times.count(time) == 1:
        return series.times.index(time)
    if is_moment(time):
        *known, asked = order_times([*series.times, time], Document(series.name, ""))[1].tolist()
        if known.count(asked) == 1:
            return known.index(asked)
    raise InputError(
        f"{series.name} has no single snapshot {quoted(at)}. Set {option_or_flag('at')} to a "
        f"position from 0 to {count - 1}, or to one of {listed(series.times)}."
    )


def stack_snapshots(series: Snapshots) -> tuple[Traffic, list[int], np.ndarray]:
    """The sessions at their peaks, the positions of the snapshots that are no holes, and a row of
    demands for each of those."""
    read = enumerate(map(series.read, range(len(series.times))))
    kept = {position: part for position, part in read if not _is_hole(part)}
    parts, times = list(kept.values()), [series.times[position] for position in kept]
    sizes = [len(part.demands.source) for part in parts]
    snapshot, starts = np.repeat(np.arange(len(parts)), sizes), np.cumsum([0, *sizes])
    if not len(snapshot):
        raise InputError(f"{series.name} holds no demands in any snapshot.")

    def locate(row: int) -> str:
        return parts[snapshot[row]].locate(int(row - starts[snapshot[row]]))

    rows = Demands(**{each.name: _joined(parts, each.name) for each in fields(Demands)})
    amounts, factors, scale = _amounts(rows, parts, snapshot)
    rows, of_tiers = number_tiers(rows)
    notices = [*scale.notices, *of_tiers]
    if holes := [time for position, time in enumerate(series.times) if position not in kept]:
        notices.append(f"Left out {counted(len(holes), 'empty snapshot')}: {listed(holes)}.")
    if blanks := int(np.isnan(amounts).sum()) + sum(part.blanks for part in parts):
        notices.append(_missing(blanks))
        amounts = np.where(np.isnan(amounts), 0, amounts)
    rows = rows if rows.minimum is None else replace(rows, minimum=rows.minimum * factors)
    refuse_first(amounts < 0, amounts, locate, "has demand {:g}; it must be 0 or more")
    session, first = _sessions(rows, snapshot, notices)
    _check_constant(rows, first[session], locate)
    if len(parts) * len(first) > _CELLS_PER_ENTRY * len(session) + _FREE_CELLS:
        raise InputError(
            f"{series.name}: {len(parts):,} snapshots of {len(first):,} sessions, nearly all "
            f"empty. Group the times into intervals, or take one with {option_or_flag('at')}."
        )
    demand = np.zeros((len(parts), len(first)))
    demand[snapshot, session] = amounts
    if idle := [time for time, row in zip(times, demand, strict=True) if not row.any()]:
        notices.append(f"Found only zeros in {counted(len(idle), 'snapshot')}: {listed(idle)}.")
    sessions = replace(take(rows, first), demand=demand.max(axis=0))
    walks = _shared_walks(parts, np.split(session, starts[1:-1]))
    other = parts[0].other_unit
    peaks = Traffic(sessions, lambda at: locate(first[at]), scale.unit, walks, notices, other)
    return peaks, list(kept), demand


def _joined(parts: Sequence[Traffic], column: str) -> np.ndarray:
    """A column of all the snapshots, blank where one lacks it. None if they all do."""
    values = [getattr(part.demands, column) for part in parts]
    if all(each is None for each in values):
        return values[0]
    blank = np.array("", object) if "name" in column else np.inf if column == "demand" else np.nan
    return np.concatenate(
        [
            np.full(len(part.demands.source), blank) if each is None else each
            for part, each in zip(parts, values, strict=True)
        ]
    )


def _amounts(
    rows: Demands, parts: Sequence[Traffic], snapshot: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Scale]:
    """The rows' demands in one unit, the factor that took each to it, and that unit."""
    first_with = {part.unit: at for at, part in reversed(list(enumerate(parts)))}
    units = sorted(first_with, key=first_with.__getitem__)
    scale = Scale({f"snapshot {first_with[unit]}": unit for unit in units})
    amounts = np.full(len(snapshot), np.inf) if rows.demand is None else rows.demand
    factors = np.array([scale.factor(part.unit) for part in parts])[snapshot]
    with np.errstate(over="ignore"):
        return amounts * factors, factors, scale


def _sessions(
    rows: Demands, snapshot: np.ndarray, notices: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The session of each row and the first row of each session, by source and then by target.

    Where a snapshot repeats a pair, the repeats are matched by name, and then in their order.
    """
    session, pairs = pd.factorize(rows.source.astype(np.int64) << 32 | rows.target, sort=True)
    if not pd.Index(snapshot * len(pairs) + session).is_unique:
        keys = pd.DataFrame({"pair": session, "name": "" if rows.name is None else rows.name})
        keys["repeat"] = keys.groupby([snapshot, "pair", "name"]).cumcount()
        if repeats := int(np.count_nonzero(keys["repeat"])):
            notices.append(
                f"Kept {counted(repeats, 'repeat')} of a pair within a snapshot as separate "
                "sessions, so their demands add up."
            )
        session = keys.groupby(list(keys)).ngroup().to_numpy()
    first = np.full(session.max() + 1, len(session))
    np.minimum.at(first, session, np.arange(len(session)))
    return session, first


def _check_constant(rows: Demands, earliest: np.ndarray, locate: Locate) -> None:
    for column in (each.name for each in fields(rows)):
        values = getattr(rows, column)
        if values is None or column in ("source", "target", "demand", "name", "tier_name"):
            continue
        same = (values == values[earliest]) | (np.isnan(values) & np.isnan(values[earliest]))
        if not same.all():
            raise _varies(locate(int(same.argmin())), column)


def _varies(where: str, what: str) -> InputError:
    return InputError(
        f"{where}: this session differs in its {what} from an earlier snapshot, but only demands "
        f"may vary in a series. Make them agree, or take one snapshot with {option_or_flag('at')}."
    )


def _shared_walks(parts: Sequence[Traffic], sessions: Sequence[np.ndarray]) -> Walks | None:
    if all(part.walks is None for part in parts):
        return None
    shared: dict[int, list[_Route]] = {}
    for part, session in zip(parts, sessions, strict=True):
        own: list[list[_Route]] = [[] for _ in session]
        if (walks := part.walks) is not None:
            routes = np.split(np.asarray(walks.nodes), np.asarray(walks.ptr)[1:])
            for walk, row in enumerate(np.asarray(walks.session)):
                own[row].append(
                    (routes[walk].tolist(), walks.circuits[walk] if walks.circuits else ())
                )
        for row, listed_routes in enumerate(own):
            if shared.setdefault(int(session[row]), listed_routes) != listed_routes:
                raise _varies(part.locate(row), "paths")
    owners = [owner for owner, each in shared.items() for _ in each]
    flat = [route for each in shared.values() for route in each]
    ptr = np.cumsum([0, *(len(nodes) for nodes, _ in flat)])
    visits = [node for nodes, _ in flat for node in nodes]
    return Walks(owners, ptr, visits, circuits=[circuits for _, circuits in flat])
