"""Keep Numba's thread pool in step with torch's."""

import numba
import torch


def use_threads(count: int) -> int:
    """Run this thread's next parallel kernels on `count` threads, or on all that Numba has."""
    count = max(1, min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    torch_threads = torch.get_num_threads()
    numba.set_num_threads(count)
    # The two share one OpenMP pool, and Numba resets its size when it first starts.
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)
    return count
