"""Files that are whole or absent: atomic writes, and a versioned archive without pickle."""

import io
import json
import math
import os
import re
import secrets
import shutil
import sys
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchnum.errors import InputError

StrPath = str | os.PathLike[str]

_HEADER = "torchnum.json"
_MAX_EXPANSION = 200  # we store arrays uncompressed; a re-zipped archive stays far below this
_DRAFT = re.compile(r"(\..*\.[0-9a-f]{8})\.[0-9a-f]{8}\.tmp", re.DOTALL)
# How long a draft must lie untouched if it is another file's, and if nothing can be locked.
_IDLE_SECONDS, _IDLE_SECONDS_UNLOCKED = 60, 3600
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
    nearest = next((place for place in (folder, *folder.parents) if os.path.lexists(place)), None)
    if nearest is None:
        raise InputError(f"cannot write {shown}: there is no {folder.anchor}; choose another drive")
    if not nearest.is_dir():
        raise InputError(f"cannot write {shown}: {nearest} is not a folder; choose another place")
    # On Windows, `tempfile` takes a denied folder for a name in use, and tries again without end.
    scratch = nearest / f".torchnum-{secrets.token_hex(8)}"
    try:
        Path(scratch, folder.relative_to(nearest), name).mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}; choose another place") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def atomic_writes(paths: Iterable[StrPath]) -> Iterator[list[BinaryIO]]:
    """Open files that replace `paths` once every one is complete: all of them, or none."""
    drafts = [_Draft(path) for path in paths]
    remove_drafts(*(draft.target for draft in drafts))
    try:
        with ExitStack() as stack:
            files = [stack.enter_context(draft.open()) for draft in drafts]
            yield files
            for draft, file in zip(drafts, files, strict=True):
                with _naming(draft.shown):
                    file.flush()
                    os.fsync(file.fileno())
        with ExitStack() as undo:
            for draft in drafts:  # on Windows, a file that is open in Excel refuses
                draft.commit(undo if draft is not drafts[-1] else None)
            undo.pop_all()
        for folder in {draft.target.parent for draft in drafts}:
            _sync_folder(folder)
    finally:
        for draft in drafts:
            draft.clean_up()


class _Draft:
    """A hidden file beside its target, and a second name for the file that it replaces."""

    def __init__(self, path: StrPath) -> None:
        self.shown, self.target = path, Path(os.path.realpath(path))  # through symbolic links
        self.new, self.old, self._locks = self._fresh_name(), self._fresh_name(), ExitStack()

    def _fresh_name(self) -> Path:
        return self.target.with_name(f"{_draft_stem(self.target)}.{secrets.token_hex(4)}.tmp")

    def open(self) -> BinaryIO:
        with _naming(self.shown):
            self.target.parent.mkdir(parents=True, exist_ok=True)
            while True:
                file = _NamedFile(self.new, self.shown)
                if self._hold(self.new) and self.new.exists():
                    return io.BufferedWriter(file)
                file.close()
                self.new = self._fresh_name()

    def _hold(self, path: Path) -> bool:
        """Keep `remove_drafts` off a file while this process lives. False if it came first."""
        try:
            self._locks.enter_context(_locked(path, exclusive=False))
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def commit(self, undo: ExitStack | None) -> None:
        """Replace the target, and leave in `undo` the way back."""
        with _naming(self.shown):
            if existed := self.target.exists():
                shutil.copymode(self.target, self.new)
            if existed and undo is not None:
                try:
                    os.link(self.target, self.old)
                except OSError:  # the file system has no hard links
                    shutil.copy2(self.target, self.old)
                self._hold(self.old)
            self.new.replace(self.target)
        if undo is not None:
            undo.callback(partial(self.old.replace, self.target) if existed else self.target.unlink)

    def clean_up(self) -> None:
        for file in (self.new, self.old):
            with suppress(OSError):
                file.unlink()
        self._locks.close()


class _NamedFile(io.FileIO):
    def __init__(self, path: Path, shown: StrPath) -> None:
        super().__init__(path, "x")
        self.shown = shown

    def write(self, data: Any) -> int:
        with _naming(self.shown):
            return super().write(data)


@contextmanager
def _naming(path: StrPath) -> Iterator[None]:
    """The system's errors name no file, as for a full disk, or else the hidden draft."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once it is complete."""
    with _naming(path), atomic_writes([path]) as (file,):  # some writers bypass `file.write`
        yield file


def remove_drafts(*paths: StrPath) -> None:
    """Delete what killed writers left unfinished in the folders of `paths`."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    stems = set(map(_draft_stem, targets))
    for folder in {target.parent for target in targets}:
        with suppress(OSError):
            for match in filter(None, map(_DRAFT.fullmatch, os.listdir(folder))):
                with suppress(OSError):
                    _remove_if_abandoned(folder / match[0], is_ours=match[1] in stems)


def _remove_if_abandoned(draft: Path, *, is_ours: bool) -> None:
    """A living writer holds a lock, but one on another host may not be seen to."""
    idle = time.time() - draft.stat().st_ctime
    try:
        with _locked(draft, exclusive=True):
            if is_ours or idle > _IDLE_SECONDS:
                draft.unlink()
    except BlockingIOError:
        pass
    except OSError:
        if idle > _IDLE_SECONDS_UNLOCKED:
            draft.unlink()


@contextmanager
def _locked(path: Path, *, exclusive: bool) -> Iterator[None]:
    """Raises `BlockingIOError` if the lock is taken, and another `OSError` if there are none."""
    if sys.platform == "win32":  # where a file that is held open could not be renamed
        raise OSError("no advisory locks")
    import fcntl

    with open(path, "r+b" if exclusive else "rb") as file:
        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        yield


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
