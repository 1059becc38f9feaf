"""Refusing a request that cannot fit in memory, before any of it is allocated."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from torchnum.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_NEVER_REFUSED = 32e6  # asking the system would cost a small solve more than the solve itself


def require(size: float, what: str, cure: str = "Use fewer sessions or fewer paths") -> None:
    """Raise unless `size` more bytes fit. `what` starts the message: "Routing 10 sessions"."""
    if not fits(size):
        raise InputError(
            f"{what} needs about {format_size(size)} of memory, but only "
            f"{format_size(available())} is available. {cure}, or move to a larger machine."
        )


def fits(size: float) -> bool:
    """Whether `size` more bytes can be allocated."""
    return size <= _NEVER_REFUSED or size <= available()


def available() -> int:
    """Bytes that this process can still allocate, under its container's and its own limits too."""
    return max(0, min([psutil.virtual_memory().available, *_cgroup_room(), *_rlimit_room()]))


def format_size(size: float) -> str:
    """Bytes in decimal units, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _rlimit_room() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit != psutil.RLIM_INFINITY:
        yield limit - process.memory_info().vms


def _cgroup_room() -> Iterator[int]:
    """The room under each limit from this process's control group up to the root."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers:
            root, files = _CGROUPS, ("memory.max", "anon")
        elif "memory" in controllers.split(","):
            root, files = _CGROUPS / "memory", ("memory.limit_in_bytes", "total_rss")
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield from _room_in(root / folder, *files)


def _room_in(folder: Path, limit_file: str, usage_key: str) -> Iterator[int]:
    # Only anonymous memory counts as used: the kernel gives up its file cache on demand.
    try:
        usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        yield int((folder / limit_file).read_text()) - int(usage[usage_key])
    except (OSError, KeyError, ValueError):  # no such group here, or its limit is "max"
        return
