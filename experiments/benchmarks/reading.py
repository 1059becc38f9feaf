"""Reading a large table beside `pandas.read_csv`, and a folder of XML beside `ElementTree.parse`.

Our time is all of `read_network`: decoding, sniffing, parsing, matching names and checking.
"""

import argparse
import csv
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from experiments.report import publish, table
from torchnum.io.read import read_network, read_series

NODES = 2000
# What pandas must be told to write and to read each form. `read_network` is told nothing.
FORMS: dict[str, dict[str, Any]] = {
    "plain": {},
    "nodes as numbers": {},
    "semicolons, decimal commas": {"sep": ";", "decimal": ","},
    "UTF-16, tabs": {"sep": "\t", "encoding": "utf-16"},
    "BOM, CRLF, all quoted": {"encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL},
    "a unit in every cell": {},
}


def write_ring(path: Path, form: str, size: int = NODES) -> np.ndarray:
    """Write a ring network, and return the names of its nodes."""
    prefix = "" if "numbers" in form else "router-"
    names = np.array([f"{prefix}{node}" for node in range(size)], object)
    ring = pd.DataFrame({"source": names, "target": np.roll(names, 1), "capacity": "100G"})
    ring.to_csv(path, index=False)
    return names


def write_demands(path: Path, names: np.ndarray, rows: int, form: str) -> None:
    """Write log-normal demands between random pairs of nodes."""
    random = np.random.default_rng(0)
    source = random.integers(NODES, size=rows)
    target = (source + random.integers(1, NODES, size=rows)) % NODES
    demand = pd.Series(random.lognormal(5, 2, rows).round(4))
    if "unit" in form:
        demand = demand.astype(str) + random.choice([" Mbps", " Gbps"], rows)
    demands = pd.DataFrame({"source": names[source], "target": names[target], "demand": demand})
    line_end = "\r\n" if "CRLF" in form else "\n"
    demands.to_csv(path, index=False, lineterminator=line_end, **FORMS[form])


def totem_matrix(names: Sequence[str], demand: np.ndarray) -> str:
    """A matrix laid out as those of the TOTEM project's GÉANT data."""
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', "<TrafficMatrixFile>", '<IntraTM ASID="1">']
    for source, row in zip(names, demand, strict=True):
        cells = zip(names, row, strict=True)
        targets = (f'  <dst id="{target}">{value:.4f}</dst>' for target, value in cells)
        lines += [f'<src id="{source}">', *targets, "</src>"]
    return "\n".join([*lines, "</IntraTM>", "</TrafficMatrixFile>"])


def sndlib_matrix(names: Sequence[str], demand: np.ndarray) -> str:
    """A matrix laid out as SNDlib's, which repeat the nodes."""
    place = "<coordinates>\n<x>1.5</x>\n<y>2.5</y>\n</coordinates>"
    nodes = "".join(f'<node id="{name}">\n{place}\n</node>\n' for name in names)
    demands = "".join(
        f'<demand id="{names[row]}_{names[column]}">\n <source>{names[row]}</source>\n'
        f" <target>{names[column]}</target>\n <demandValue> {value:.6f} </demandValue>\n</demand>\n"
        for (row, column), value in np.ndenumerate(demand)
        if row != column
    )
    return (
        '<?xml version="1.0"?>\n<network xmlns="http://sndlib.zib.de/network" version="1.0">\n'
        f"<meta><unit>MBITPERSEC</unit></meta>\n<networkStructure>\n<nodes>\n{nodes}</nodes>\n"
        f"<links/>\n</networkStructure>\n<demands>\n{demands}</demands>\n</network>\n"
    )


def time_folders(files: int, repeats: int) -> str:
    """The table for folders of matrices, at the sizes of Abilene and GÉANT."""
    random, lines = np.random.default_rng(0), []
    for form, matrix, size in (
        ("TOTEM", totem_matrix, 23),
        ("SNDlib", sndlib_matrix, 22),
        ("SNDlib", sndlib_matrix, 12),
    ):
        with tempfile.TemporaryDirectory() as folder:
            network = Path(folder, "ring.csv")
            names = write_ring(network, "plain", size).tolist()
            paths = [Path(folder, f"tm-{at}.xml") for at in range(files)]
            for path in paths:
                path.write_text(matrix(names, random.lognormal(5, 2, (size, size))))
            ours = best_seconds(partial(read_series, network, folder), repeats)
            theirs = best_seconds(partial(parse_each, paths), repeats)
        times = (f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}×")
        lines.append((form, f"{size}", f"{files:,}", *times))
    return table(
        ("Format", "Nodes", "Files", "`read_series`", "`ElementTree.parse`", "Ratio"), lines
    )


def parse_each(paths: Sequence[Path]) -> None:
    """Parse the files and keep nothing."""
    for path in paths:
        ElementTree.parse(path)


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    """The least processor time of several runs. Both readers use one thread."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return max(min(times), 1e-6)


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most memory that Python and NumPy hold at once during `work`."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small tables; leave the docs alone")
    quick = parser.parse_args(argv).quick
    size, repeats = (5_000, 1) if quick else (1_000_000, 3)
    cases = [("plain", size // 10), *((form, size) for form in FORMS)]

    lines = []
    with tempfile.TemporaryDirectory() as folder:
        network, demands = Path(folder, "ring.csv"), Path(folder, "demands.csv")
        for form, rows in cases:
            write_demands(demands, write_ring(network, form), rows, form)
            read = partial(read_network, network, demands)
            ours = best_seconds(read, repeats)
            theirs = best_seconds(partial(pd.read_csv, demands, **FORMS[form]), repeats)
            memory = f"{peak_megabytes(read):,.0f} MB" if form == "plain" else ""
            times = (f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}×")
            lines.append((form, f"{rows:,}", *times, memory))

    header = ("Table", "Rows", "`read_network`", "`pandas.read_csv`", "Ratio", "Traced memory")
    markdown = table(header, lines)
    folders = time_folders(5 if quick else 672, repeats)
    print(markdown, folders, sep="\n\n")
    if not quick:
        publish("reading", markdown)
        publish("reading-xml", folders)


if __name__ == "__main__":
    main()
