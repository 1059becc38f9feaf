"""Cutting a step of the search short, in HiGHS too, at the time limit or on Ctrl-C."""

from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any

from torchnum.limits import GRACE, current_limit

STEP_GRACE = GRACE / 2  # lets a short step finish, so that even a tiny limit makes progress
_LARGE_LP = 100_000  # nonzeros, at which HiGHS takes about 0.03 s before its first pivot
_POLL_SECONDS = 0.02


class Stopped(Exception):
    """The limit was reached in the middle of a step."""


def stop_if_late() -> None:
    if current_limit().reached(STEP_GRACE):
        raise Stopped


def run_highs(solver: Any) -> str:
    """Solve the LP and give HiGHS's status, or raise `Stopped`."""
    limit, abandoned = current_limit(), Event()

    def between_pivots(event: Any) -> None:  # Python's signal handlers get to run here too
        if abandoned.is_set() or limit.reached(STEP_GRACE):
            event.interrupt()

    solver.cbSimplexInterrupt += between_pivots
    if solver.getNumNz() < _LARGE_LP:
        solver.run()
    else:
        _run_on_thread(solver, abandoned)
    if (status := solver.getModelStatus().name) == "kInterrupt":
        raise Stopped
    return status


def _run_on_thread(solver: Any, abandoned: Event) -> None:
    """HiGHS cannot be stopped while it scales an LP, so it may be left to end by itself."""

    def run() -> None:
        solver.run()
        solver.resetGlobalScheduler(False)  # this thread's own, which must not outlive it

    pool = ThreadPoolExecutor(1)
    try:
        running = pool.submit(run)
        while wait([running], _POLL_SECONDS).not_done:
            stop_if_late()
        running.result()
    except BaseException:
        abandoned.set()
        raise
    finally:
        pool.shutdown(wait=False)
