"""Run a function in a fresh process, for its true peak memory and so that it can be stopped."""

import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median_low
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import psutil

TIMED_OUT = "timed out"
_POOLS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "RAYON")
_MOST_RUNS, _ENOUGH_SECONDS = 101, 4
_RESERVE = 500e6  # bytes left to the rest of the machine


class Outcome(NamedTuple):
    value: Any
    peak: int
    """Resident bytes."""
    failure: str = ""

    def result(self) -> Any:
        if self.failure:
            raise RuntimeError(f"the measured process failed: {self.failure}")
        return self.value


def isolated(
    function: Callable[..., Any],
    *arguments: Any,
    threads: int,
    env: Mapping[str, str] | None = None,
) -> Outcome:
    """Call `function`, which must live in an importable module and not in `__main__`."""
    pools = {f"{pool}_NUM_THREADS": str(threads) for pool in _POOLS}
    with TemporaryDirectory() as folder:
        exchange = Path(folder, "call")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        child = subprocess.Popen(
            [sys.executable, "-m", __name__, exchange],
            cwd=Path(__file__).parents[2],
            env={**os.environ, **pools, **(env or {})},
        )
        try:
            peak = _watch(child)
        finally:
            child.kill()
            status = child.wait()
        if status == 0:
            return Outcome(*pickle.loads(exchange.read_bytes()))
    causes = {-signal.SIGALRM: TIMED_OUT, -signal.SIGKILL: "out of memory"}
    return Outcome(None, peak, causes.get(status, f"exit status {status}"))


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """End this process if the block takes longer, even in the middle of native code."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def median_seconds(run: Callable[[], object], first: float) -> float:
    """Repeat a run that took `first` seconds, by the same rule for every solver."""
    times = [first]
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_SECONDS:
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return median_low(times)


def peak_memory(pid: int | None = None) -> int:
    """A process's highest resident size on Linux, and its present one elsewhere.

    `getrusage` will not do: a child starts with its parent's peak.
    """
    with suppress(OSError):
        for line in Path(f"/proc/{pid or 'self'}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return psutil.Process(pid).memory_info().rss


def reset_peak_memory() -> int:
    """Forget the peak so far, and return the present size."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_memory()


def _watch(child: subprocess.Popen) -> int:
    """Wait until the child ends or has filled the machine. Return the peak seen."""
    peak = 0
    while child.poll() is None and psutil.virtual_memory().available > _RESERVE:
        with suppress(psutil.Error):
            peak = max(peak, peak_memory(child.pid))
        with suppress(subprocess.TimeoutExpired):
            child.wait(0.25)
    return peak


def _serve(exchange: Path) -> None:
    function, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps((function(*arguments), peak_memory())))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
