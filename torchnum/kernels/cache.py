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
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from torchnum.errors import InputError
from torchnum.limits import current_limit

_KERNELS = Path(__file__).parent
_PREFIX = "torchnum-kernels-"
_READY = ".ready"
_MODES = ("background", "wait")

_COMPILE_SECONDS = 300  # more than any part takes on a slow machine
_POLL_SECONDS = 0.05

_ready: set[str] = set()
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
    """The places to read from. A read-only image may have been filled when it was built."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return (Path(chosen, _PREFIX + key()).absolute(),)
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    roots = _KERNELS / "__pycache__", Path(os.path.expanduser(home), "torchnum")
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
            if is_new and folder.is_relative_to(_KERNELS):  # other places may serve other installs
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


def note_lost_kernel() -> None:
    _lost.set()


def mark_ready(part: str) -> None:
    """Record that this process has compiled the whole part."""
    (require_folder() / (part + _READY)).touch()


def is_ready(part: str) -> bool:
    if part not in _ready and any(os.path.exists(each / (part + _READY)) for each in folders()):
        _ready.add(part)
    return part in _ready


def is_usable(part: str, *, insist: bool = False) -> bool:
    """Whether to use the part's kernels now. If not, another process is compiling them.

    A caller that can `insist`, or that no other process can serve, compiles them itself if its
    time limit allows.
    """
    mode = os.environ.get("TORCHNUM_COMPILE", _MODES[0])
    if mode not in _MODES:
        raise InputError(f"TORCHNUM_COMPILE is {mode!r}: choose from {', '.join(_MODES)}")
    if mode == "wait" or is_ready(part):
        return True
    unhurried = current_limit().seconds_left() > _COMPILE_SECONDS
    return (insist and unhurried) or (not _compile_elsewhere(part) and unhurried)


def wait_for(part: str) -> bool:
    """For a caller with no way to go on without the part. False if its time ran out first."""
    if is_usable(part, insist=True):
        return True
    while not is_ready(part) and _compile_elsewhere(part) and not current_limit().reached():
        time.sleep(_POLL_SECONDS)
    return is_ready(part)


def start_compiler(part: str, *, background: bool) -> subprocess.Popen[bytes]:
    """A process that compiles one part. In the background it is silent, and outlives this one."""
    # The same package as this one, and no module from the current folder.
    root = str(_KERNELS.parents[1])
    paths = [root, *(os.path.abspath(each) for each in sys.path if each)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "TORCHNUM_COMPILE": "wait"}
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
    """Hosts that share the install keep their own folders for the same sources."""
    for folder in current.parent.glob(_PREFIX + "*"):
        if not folder.name.startswith(current.name.rpartition("-")[0]):
            shutil.rmtree(folder, ignore_errors=True)
