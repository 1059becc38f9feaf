"""The time and the memory of `deploy.robust`, for a process of its own."""

from functools import partial

import numpy as np

from experiments.benchmarks.formulations import Arrays
from experiments.benchmarks.isolation import peak_memory, reset_peak_memory
from experiments.benchmarks.utilisation_peers import median_time
from torchnum import Problem, deploy

GAP = 1e-3
_FEW = 2000  # paths, which is enough for the solver to take its kernels


def from_arrays(arrays: Arrays, demand: np.ndarray, risk: str) -> float:
    """Builds the problem too, so that nothing is kept from one run to the next."""
    problem = Problem(arrays.incidence, arrays.capacity, session=arrays.session)
    found = deploy.robust(problem, demand, risk=risk, tol=GAP)
    if found.status != "optimal":
        raise RuntimeError(f"deploy.robust stopped at gap {found.gap:.1e}")
    return found.value


def time_robust(arrays: Arrays, demand: np.ndarray) -> dict[str, tuple[float, float, int]]:
    """By risk: the seconds, the value, and the bytes by which the peak memory has risen."""
    few = Problem(arrays.incidence[:, :_FEW], arrays.capacity, session=arrays.session[:_FEW])
    deploy.robust(few, demand[:4, : few.num_sessions])  # loads the kernels and HiGHS
    before, timings = reset_peak_memory(), {}
    for risk in ("mean", "worst"):
        value, seconds = median_time(partial(from_arrays, arrays, demand, risk))
        timings[risk] = seconds, value, peak_memory() - before
    return timings
