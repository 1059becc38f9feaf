"""The topology files of the ns-3 simulators HPCC and SimAI.

The first line counts the nodes, the switches and the links. The switches' numbers follow, and then
a line for each link: its ends, its rate each way (in bit/s if it is bare), its delay and its loss.
"""

import re
from dataclasses import replace

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.link_lists import line_record, split_lines
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.records import Record, assemble
from torchnum.networks.build import counted

_COUNT = r"[0-9]{1,9}[ \t]++"
_HPCC = rf"{_COUNT * 2}[0-9]{{1,9}}"
_SIMAI = rf"{_COUNT * 5}[\w-]++(?:[ \t]++[0-9]++)?"
_LINK = rf"{_COUNT * 2}[0-9.]++[A-Za-z/]*+[ \t]++[0-9.e-]++[mun]?s\b"
SIMULATOR_OPENING = rf"(?:{_HPCC}|{_SIMAI})[ \t]*+\n(?>(?:[0-9 \t]*+\n)*)[ \t]*+{_LINK}"
_COLUMNS = ("source", "target", "capacity", "delay", "loss")


def read_simulator_topology(document: Document, options: LinkOptions) -> Topology:
    """Nodes are numbered from 0, and those that are no switch are hosts."""
    (where, counts), *lines = split_lines(document)
    if len(counts) == 3:
        size, switch_count, link_count = map(int, counts)
    else:  # SimAI also gives the GPUs of a server, its NVSwitches, and the GPUs' type
        size, _, inner, outer, link_count = map(int, counts[:5])
        switch_count = inner + outer
    start = next(at for at, (_, cells) in enumerate(lines) if not "".join(cells).isdecimal())
    switches = [cell for _, cells in lines[:start] for cell in cells]
    rows = [line for line in lines[start:] if re.match(r"[0-9]+ [0-9]", " ".join(line[1]))]
    if len(switches) != switch_count or len(rows) < link_count or size > len(document.text):
        raise InputError(
            f"{where} announces {size:,} nodes, {switch_count:,} switches and {link_count:,} "
            f"links, but {len(switches):,} switches and {len(rows):,} links follow. Correct the "
            "counts or, if the file is cut short, get a fresh copy."
        )
    if extra := len(rows) - link_count:
        document.note(
            f"left out {counted(extra, 'link')} past the {link_count:,} that its first line "
            "announces, as the simulator does."
        )
    edges = [
        line_record(cells, _COLUMNS[: max(len(cells), 4)], at) for at, cells in rows[:link_count]
    ]
    nodes = [Record(where, {"id": node}) for node in range(size)]
    hosts = sorted(map(int, {*map(str, range(size))} - {*switches}))
    return replace(assemble(document, nodes, edges, False, options, 1.0), hosts=hosts)
