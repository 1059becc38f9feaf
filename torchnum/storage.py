"""Files that are whole or absent: atomic writes, and a versioned archive without pickle."""

import glob
import json
import math
import os
import secrets
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchnum.errors import InputError

StrPath = str | os.PathLike[str]

_HEADER = "torchnum.json"
_MAX_EXPANSION = 200  # we store arrays uncompressed; a re-zipped archive stays far below this
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, OSError,
    OverflowError, RuntimeError, SyntaxError, TokenError, TypeError, ValueError,
)  # fmt: skip


def check_destination(path: StrPath, *, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse now a file that could not be written later, or that is one of `inputs`.

    Creates nothing: missing folders are made when the file is written.
    """
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if os.path.exists(target):
        if any(os.path.exists(source) and target.samefile(source) for source in inputs):
            raise InputError(f"cannot write {path}: it is one of the inputs; choose another place")
        if not target.is_file() or not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is not a writable file; choose another name")
    _probe(target.parent, path, target.name)


def check_folder(path: StrPath) -> None:
    """Refuse now a folder in which files could not be made later. Creates nothing."""
    _probe(Path(os.path.realpath(path)), path, "probe")


def _probe(folder: Path, shown: StrPath, name: str) -> None:
    """Try it, since permission bits say nothing of read-only mounts or over-long names."""
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"cannot write {shown}: {nearest} is not a folder; choose another place")
    try:
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".torchnum-") as scratch:
            Path(scratch, folder.relative_to(nearest), name).mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}; choose another place") from None


@contextmanager
def atomic_writes(paths: Iterable[StrPath]) -> Iterator[list[BinaryIO]]:
    """Open files that replace `paths`, in order, only once every one of them is complete."""
    targets = [Path(os.path.realpath(path)) for path in paths]  # write through symbolic links
    drafts = [t.with_name(f"{_draft_stem(t)}.{secrets.token_hex(4)}.tmp") for t in targets]
    try:
        with ExitStack() as stack:
            for target in targets:
                target.parent.mkdir(parents=True, exist_ok=True)
            files: list[BinaryIO] = [stack.enter_context(draft.open("xb")) for draft in drafts]
            yield files
            for file in files:
                file.flush()
                os.fsync(file.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            draft.replace(target)
        for folder in {target.parent for target in targets}:
            _sync_folder(folder)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once it is complete."""
    with atomic_writes([path]) as (file,):
        yield file


def remove_drafts(path: StrPath) -> None:
    """Delete what writers of `path` left unfinished when they were killed."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for draft in target.parent.glob(f"{glob.escape(_draft_stem(target))}.*.tmp"):
            draft.unlink()


def _draft_stem(target: Path) -> str:
    """Short enough for any file system, yet different for long names that begin alike."""
    return f".{target.name[:50]}.{zlib.crc32(os.fsencode(target.name)):08x}"


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Archive(NamedTuple):
    """What one saved file holds."""

    kind: str
    version: int
    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_archive(path: StrPath, archive: Archive) -> None:
    """Write `archive` atomically, as a zip file that `numpy.load` also opens."""
    # Listing the arrays here lets a reader notice one that has gone missing.
    header = archive._asdict() | {"arrays": list(archive.arrays)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in archive.arrays.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def is_archive(path: StrPath) -> bool:
    """Whether `path` begins like one of our archives, so a truncated one counts too."""
    if not os.path.isfile(path):  # peeking would use up a pipe
        return False
    with open(path, "rb") as file:
        start = file.read(30 + len(_HEADER))
    return start.startswith(b"PK\x03\x04") and start.endswith(_HEADER.encode())


def read_archive(path: StrPath, versions: Mapping[str, int]) -> Archive:
    """Read an archive. `versions` maps each acceptable kind to the newest version understood."""
    wanted = " or ".join(versions)
    try:
        size = os.path.getsize(path)
        file = open(path, "rb")  # noqa: SIM115  (closed below, where errors mean damage)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as bundle:
            if sum(member.file_size for member in bundle.infolist()) > _MAX_EXPANSION * size:
                raise InputError(
                    f"{path} expands to over {_MAX_EXPANSION} times its size, which no saved "
                    f"{wanted} does; use the file as torchnum wrote it"
                )
            kind, version, metadata, names = _read_header(bundle)
            _check_kind(path, kind, version, versions)
            arrays = {name: _read_array(bundle, bundle.getinfo(f"{name}.npy")) for name in names}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a torchnum {wanted} ({error}); "
            "restore it from a copy, or make it again"
        ) from None
    return Archive(kind, version, metadata, arrays)


def _read_header(bundle: zipfile.ZipFile) -> tuple[str, int, dict[str, Any], list[str]]:
    match json.loads(bundle.read(_HEADER)):
        case {"kind": str(kind), "version": int(version), "metadata": dict(data), "arrays": names}:
            return kind, version, data, list(dict.fromkeys(names))
    raise ValueError("its header is incomplete")


def _check_kind(path: StrPath, kind: str, version: int, versions: Mapping[str, int]) -> None:
    if kind not in versions:
        wanted = " or ".join(versions)
        raise InputError(f"{path} holds a {kind[:40]!r}, not a {wanted}; give a saved {wanted}")
    if version > versions[kind]:
        raise InputError(
            f"{path} is a {kind} of format version {version}, and this torchnum reads up to "
            f"version {versions[kind]}; upgrade torchnum"
        )


def _read_array(bundle: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with bundle.open(member) as file:
        # NumPy allocates whatever shape a header claims, so hold the claim to the real size.
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"{member.filename!r} does not hold numbers")
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename!r} has the wrong size")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
