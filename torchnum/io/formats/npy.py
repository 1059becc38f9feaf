"""A matrix, or a series of matrices, in NumPy's `.npy` format."""

import io
import warnings
from math import prod
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from torchnum.errors import InputError, option_or_flag
from torchnum.io.decoding.files import PICKLE_ADVICE
from torchnum.io.decoding.text import Document
from torchnum.io.formats.capacity_matrix import matrix_topology
from torchnum.io.formats.contents import Snapshots, Topology, Traffic
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.matrix import matrix_sessions, unlabelled_order
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.numbers import Rates
from torchnum.networks.build import counted
from torchnum.networks.parts import Nodes

NPY_MAGIC = b"\x93NUMPY"


def read_npy(data: bytes, document: Document, index: NodeIndex) -> Traffic | Snapshots:
    """A matrix, a stack of them with time as the first axis, or a flattened one in each row."""
    array = _load_npy(data, document.name)
    size = _matrix_size(array.shape, index, document.name)
    series = array.reshape(-1, size, size)
    order = unlabelled_order(index, document, size)

    def read(at: int) -> Traffic:
        def locate(cell: int) -> str:
            entry = np.unravel_index(at * size**2 + cell, array.shape)
            return f"{document.name}, entry [{', '.join(map(str, entry))}]"

        values = series[at].astype(float, order="C")
        np.fill_diagonal(values, np.nan_to_num(values.diagonal(), posinf=np.inf))
        if len(series) == 1 and not document.in_series and np.isnan(values).any():
            raise InputError(
                f"{locate(int(np.isnan(values).argmax()))} is NaN. "
                "Write 0 for no session, or inf for no upper bound."
            )
        return matrix_sessions(Rates(values.ravel()), order, order, locate, document)

    if array.shape == (size, size):
        return read(0)
    return Snapshots(document.name, [str(at) for at in range(len(series))], read)


def read_npy_network(data: bytes, document: Document, options: LinkOptions) -> Topology:
    """A square matrix of capacities, between nodes that are numbered from 0."""
    shape = _load_npy(data, document.name).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"{document.name} has shape {shape}, so it is no square matrix of capacities. If it "
            f"holds traffic, give it with {option_or_flag('demands')}."
        )
    names = [str(node) for node in range(shape[0])]
    nodes = Nodes(names, names)
    cells = Snapshots.of(read_npy(data, document, NodeIndex(nodes)), document.name).read(0)
    return matrix_topology(nodes, cells, document, options)


def _matrix_size(shape: tuple[int, ...], index: NodeIndex, name: str) -> int:
    for size in index.matrix_sizes:
        forms = ((size, size), (size**2,))
        if prod(shape) and (shape in forms or shape[1:] in forms):
            return size
    size = len(index)
    time_is_last = len(shape) == 3 and shape[:2] == (size, size)
    raise InputError(
        f"{name} has shape {shape}, but the network has {counted(size, 'node')} and needs a "
        f"{size} × {size} matrix, or a series of shape (times, {size}, {size})."
        + " Save numpy.moveaxis(series, -1, 0)."
        * time_is_last
    )


def _load_npy(data: bytes, name: str) -> np.ndarray:
    """Unlike `numpy.load`, this allocates nothing on the word of the header."""
    stream = io.BytesIO(data)
    try:
        old = npy.read_magic(stream) == (1, 0)
        with warnings.catch_warnings(action="ignore"):
            header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        shape, fortran_order, dtype = header
        if dtype.kind in "biuf":
            flat = np.frombuffer(data, dtype, prod(shape), stream.tell())
            return flat.reshape(shape, order="F" if fortran_order else "C")
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, TokenError):
        raise InputError(f"{name} is a damaged or cut-short .npy file. Save it again.") from None
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects, so it is {PICKLE_ADVICE}")
    raise InputError(f"{name} does not hold real numbers. Save matrix.astype(float).")
