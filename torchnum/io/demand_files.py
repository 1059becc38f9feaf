"""From what is given as `demands` (a file, several, a folder or a pattern) to their contents."""

import glob
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.files import read_bytes
from torchnum.io.decoding.text import EmptyInputError, decode
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.formats.detect import read_traffic
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.wording import listed
from torchnum.networks.parts import Demands

_HOSTS = ".hosts"
_NOTHING = Traffic(Demands(np.empty(0, np.int32), np.empty(0, np.int32)), str)
_NOT_DATA = re.compile(r"[.~].*|(readme|licen[sc]e|thumbs\.db|desktop\.ini).*|.*\.(md|hosts)", re.I)


def list_files(given: Sequence[Path], others: Collection[Path] = ()) -> list[Path]:
    """The files that `given` stands for. Folders and patterns leave out the `others`."""
    taken = [path for path in others if os.path.exists(path)]
    files = []
    for path in given:
        if os.path.isdir(path):
            found = [Path(name) for name in glob.glob(os.path.join(glob.escape(str(path)), "*"))]
        elif os.path.lexists(path) or not (found := [Path(name) for name in glob.glob(str(path))]):
            files.append(path)
            continue
        found = [file for file in found if file.is_file() and not _NOT_DATA.fullmatch(file.name)]
        found = [file for file in found if not any(map(file.samefile, taken))]
        if not found:
            raise InputError(f"{path} holds no demand files. Name a file, or a folder of them.")
        files += sorted(found, key=_natural_order)
    return files


def read_demand_files(
    files: Sequence[Path], index: NodeIndex, notices: list[str]
) -> Traffic | Snapshots:
    """The demands of one file, or a series with the snapshots of each file in turn."""
    said: set[str] = set()

    def read(path: Path) -> Traffic | Snapshots:
        hosts = _with_hosts(path, index)
        try:
            traffic, more = read_traffic(path, hosts, in_series=len(files) > 1)
        except EmptyInputError:
            if len(files) == 1:
                raise
            return _NOTHING
        for notice in more:  # a thousand files of one kind need not say the same a thousand times
            if (wording := notice.removeprefix(path.name)) not in said:
                said.add(wording)
                notices.append(notice)
        return traffic

    if len(files) == 1:
        return read(files[0])
    filled = ((at, each) for at, each in enumerate(map(read, files)) if each is not _NOTHING)
    start, first = next(filled, (0, _NOTHING))
    name = listed(file.name for file in files[:2]).replace(", ", " with ", 1)
    name += " and the other files" * (len(files) > 2)
    names = [file.name for file in files]
    names = names if len(set(names)) == len(names) else [str(file) for file in files]
    if isinstance(first, Traffic):  # a snapshot in each file, so only those asked for are read
        return Snapshots(name, names, lambda at: first if at == start else _single(read(files[at])))
    contents = (first if at == start else read(file) for at, file in enumerate(files))
    parts = list(map(Snapshots.of, contents, names, names))
    places = [(part, at) for part in parts for at in range(len(part.times))]
    times = [time for part in parts for time in part.times]
    if len(set(times)) < len(times):
        named = zip(names, parts, strict=True)
        times = [f"{file}:{time}" for file, part in named for time in part.times]
    return Snapshots(name, times, lambda at: places[at][0].read(places[at][1]))


def _single(traffic: Traffic | Snapshots) -> Traffic:
    if isinstance(traffic, Traffic):
        return traffic
    if len(traffic.times) > 1:
        raise InputError(
            f"{traffic.name} is a series of its own, among files that hold one snapshot each. "
            "Give it alone."
        )
    return traffic.read(0)


def _with_hosts(path: Path, index: NodeIndex) -> NodeIndex:
    """YATES lists the nodes of a matrix's rows in a file of the same name, ending in `.hosts`."""
    beside = path.parent / (Path(path.name.removesuffix(".gz")).stem + _HOSTS)
    if not os.path.isfile(beside):
        return index
    document = decode(read_bytes(beside), str(beside), index.names)
    lines = enumerate(map(tidy_name, document.text.split("\n")), 1)
    hosts = [(number, name) for number, name in lines if name and not name.startswith("#")]
    nodes = index.find([name for _, name in hosts], lambda at: document.at(hosts[at][0]))
    if len(set(nodes.tolist())) < len(nodes):
        raise InputError(f"{beside} lists a host twice. List each once, in the matrix's order.")
    return index.with_hosts(nodes, f"as the hosts in {beside.name}")


def _natural_order(path: Path) -> list[str | int]:
    """Sorts `tm2` before `tm10`."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]
