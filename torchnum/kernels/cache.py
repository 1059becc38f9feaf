"""Where compiled kernels are kept, and whether they can be used without waiting for the compiler.

Neither Numba nor torch is loaded here. The kernels come in parts, which `torchnum.warmup` compiles
and marks as ready. A part that is not ready is compiled by another process, while its caller goes
on without it. docs/first-run.md describes this for users.
"""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import threading
import time
import warnings
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from torchnum.errors import InputError, NUMWarning
from torchnum.limits import current_limit

_KERNELS = Path(__file__).parent
_PREFIX = "torchnum-kernels-"
_READY = ".ready"
_MODES = ("background", "wait")
_LIBRARIES = ("torchnum", "numba", "contextlib")

_COMPILE_SECONDS = 300  # more than any part takes on a slow machine
_POLL_SECONDS = 0.05
_UNUSED_SECONDS = 30 * 86400  # after which the kernels of other sources are removed
_CHECKSUM_BYTES = 4

_ready: set[str] = set()
_used: set[str] = set()  # the files that this process has loaded or saved
_warned = threading.Event()
_compilers: dict[str, subprocess.Popen[bytes]] = {}
_lost = threading.Event()  # a kernel was compiled, but could not be saved


@cache
def key() -> str:
    """A digest of all kernel sources, since any kernel may hold another's code, and of the host."""
    numba = find_spec("numba")
    version = [Path(numba.origin).with_name("_version.py")] if numba and numba.origin else []
    sources = hashlib.sha256()
    for file in (*sorted(_KERNELS.rglob("*.py")), *version):
        with suppress(OSError):
            sources.update(file.read_bytes())
    host = hashlib.sha256(f"{sys.implementation.cache_tag} {_processor()}".encode())
    return f"{sources.hexdigest()[:12]}-{host.hexdigest()[:8]}"


@cache
def folders() -> tuple[Path, ...]:
    """The places to read from. A read-only image may have been filled when it was built.

    An installed package holds none, since `pip uninstall` would leave them and so its folder.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return (Path(chosen, _PREFIX + key()).absolute(),)
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    roots = [Path(os.path.expanduser(home), "torchnum")]
    if any(_KERNELS.parents[1].glob("torchnum-*.dist-info")):
        roots.append(Path(sys.prefix, "var", "cache", "torchnum"))
    else:
        roots.insert(0, _KERNELS / "__pycache__")
    return tuple(root / (_PREFIX + key()) for root in roots if root.is_absolute())


@cache
def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            is_new = not folder.is_dir()
            folder.mkdir(parents=True, exist_ok=True)
            probe = folder / f".probe-{os.getpid()}-{threading.get_ident()}"
            try:
                probe.write_bytes(bytes(1 << 16))  # a full disk still takes an empty file
            finally:
                probe.unlink(missing_ok=True)
            if is_new and "NUMBA_CACHE_DIR" not in os.environ:
                _remove_outdated(folder)
            return folder
    return None


def require_folder() -> Path:
    folder = writable_folder()
    if folder is None or _lost.is_set():
        raise InputError(
            f"cannot write the compiled kernels to {' or '.join(map(str, folders()))}: make room "
            "there, or set NUMBA_CACHE_DIR to a folder that can be written to"
        )
    return folder


def load(name: str) -> bytes | None:
    """A saved kernel. None if it is missing or damaged, which means that it is compiled now."""
    payload = _read(name)
    if payload is None:
        _warn_once()
    else:
        _used.add(name)
    return payload


def save(name: str, payload: bytes) -> None:
    """Keep a kernel, if there is room."""
    if _write(name, payload):
        _used.add(name)


def mark_ready(part: str) -> None:
    """Record that this process has compiled the whole part, and which files that took."""
    if not _used and _jit_is_disabled():
        raise InputError("no kernel was compiled: unset NUMBA_DISABLE_JIT")
    require_folder()
    _write(part + _READY, " ".join(sorted(_used)).encode())
    require_folder()  # raises if that failed


def is_ready(part: str) -> bool:
    """Whether the part was compiled, and all of its files are still intact."""
    names = None if part in _ready else _read(part + _READY)
    if names is not None and all(map(_read, names.decode().split())):
        _ready.add(part)
    return part in _ready


def is_usable(part: str, *, insist: bool = False, costly: bool = False) -> bool:
    """Whether to use the part's kernels now. If not, another process compiles them if one can.

    A caller that can `insist` compiles them itself, if its time limit allows. So does one that no
    other process can serve, if they can be kept or if going without is more `costly` than that.
    """
    mode = os.environ.get("TORCHNUM_COMPILE", _MODES[0])
    if mode not in _MODES:
        raise InputError(f"TORCHNUM_COMPILE is {mode!r}: choose from {', '.join(_MODES)}")
    if mode == "wait" or _jit_is_disabled():
        return mode == "wait" or insist
    if is_ready(part):
        return True
    unhurried = current_limit().seconds_left() > _COMPILE_SECONDS
    if insist and unhurried:
        return True
    if _compile_elsewhere(part):
        return False
    if writable_folder() is None:
        _warn_once()
        return unhurried and costly
    return unhurried


def wait_for(part: str) -> bool:
    """For a caller with no way to go on without the part. False if its time ran out first."""
    if is_usable(part, insist=True):
        return True
    while not is_ready(part) and _compile_elsewhere(part) and not current_limit().reached():
        _warn_once()
        time.sleep(_POLL_SECONDS)
    return is_ready(part)


def start_compiler(part: str, *, background: bool) -> subprocess.Popen[bytes]:
    """A process that compiles one part. In the background it is silent, and outlives this one."""
    # The same package as this one, and no module from the current folder.
    root = str(_KERNELS.parents[1])
    paths = [root, *(os.path.abspath(each) for each in sys.path if each)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "TORCHNUM_COMPILE": "wait"}
    environment.pop("NUMBA_DISABLE_JIT", None)
    if "NUMBA_CACHE_DIR" in environment:
        environment["NUMBA_CACHE_DIR"] = str(folders()[0].parent)
    output = subprocess.DEVNULL if background else None
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "torchnum.warmup", part, *["--background"] * background],
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        cwd=root,
        env=environment | {"OMP_NUM_THREADS": "1"},
        # Ctrl-C is meant for the solve. In a session of its own, Linux would ignore its niceness.
        process_group=0 if background else None,
    )


def _read(name: str) -> bytes | None:
    """Machine code with one damaged block still loads, and then crashes. Hence the checksum."""
    for folder in folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:_CHECKSUM_BYTES] == _checksum(name, payload := data[_CHECKSUM_BYTES:]):
                return payload
    return None


def _write(name: str, payload: bytes) -> bool:
    if (folder := writable_folder()) is None:
        return False
    draft = folder / f".{os.getpid()}-{threading.get_ident()}.tmp"
    try:
        draft.write_bytes(_checksum(name, payload) + payload)
        draft.replace(folder / name)
    except OSError:
        _lost.set()
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _checksum(name: str, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(name.encode())).to_bytes(_CHECKSUM_BYTES)


def _jit_is_disabled() -> bool:
    if (numba := sys.modules.get("numba")) is not None and hasattr(numba, "config"):
        return bool(numba.config.DISABLE_JIT)  # which a file of settings may also have set
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0")


def _warn_once() -> None:
    """Say why a run waits or is slow, at once and at the user's line, unless it chose to wait."""
    if _warned.is_set() or os.environ.get("TORCHNUM_COMPILE") == "wait":
        return
    _warned.set()
    message = (
        "Waiting for kernels to compile, which may take a minute. They are kept for later runs; "
        "`torchnum compile` compiles all of them ahead of time."
    )
    if writable_folder() is None:
        message = (
            f"The compiled kernels cannot be kept in {' or '.join(map(str, folders()))}, so every "
            "process runs slower without them, or waits for those that it needs. Set "
            "NUMBA_CACHE_DIR to a folder that can be written to, and run `torchnum compile`."
        )
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NUMWarning, stacklevel=level)


def _compile_elsewhere(part: str) -> bool:
    """Whether another process is compiling the part. One is started, but only once."""
    if part in _compilers:
        return _compilers[part].returncode is None
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if not is_python or getattr(sys, "frozen", False) or writable_folder() is None:
        return False
    try:
        compiler = start_compiler(part, background=True)
        threading.Thread(target=compiler.wait, daemon=True).start()  # leaves no zombie
    except (OSError, RuntimeError):
        return False
    _compilers[part] = compiler
    return True


def _processor() -> str:
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name + os.environ.get("NUMBA_CPU_FEATURES", "")
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine()


def _remove_outdated(current: Path) -> None:
    """Hosts that share the install keep their own folders for the same sources.

    Outside the package, other sources may be those of another install, which is left alone while
    it is used.
    """
    inside = _KERNELS / "__pycache__"
    for folder in {*inside.glob(_PREFIX + "*"), *current.parent.glob(_PREFIX + "*")}:
        if folder.name.startswith(current.name.rpartition("-")[0]):
            continue
        with suppress(OSError):
            times = [folder.stat().st_mtime, *(file.stat().st_atime for file in folder.iterdir())]
            if folder.parent == inside or time.time() - max(times) > _UNUSED_SECONDS:
                shutil.rmtree(folder)
