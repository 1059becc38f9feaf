"""Keep ranks that fill a host out of each other's way."""

import os
import sys
from contextlib import suppress


def bind(rank: int, ranks: int, threads: int) -> None:
    """Give this host's rank cores of its own, if the ranks' threads are exactly its cores.

    With no core to spare, Gloo's threads interrupt the ranks and each message waits for the
    scheduler, which takes milliseconds. Call this before the process group starts them.
    """
    if sys.platform != "linux":
        return
    cores = sorted(os.sched_getaffinity(0))
    if ranks > 1 and ranks * threads == len(cores):
        with suppress(OSError):  # a sandbox may forbid it, and it is only for speed
            os.sched_setaffinity(0, cores[rank * threads : (rank + 1) * threads])
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
