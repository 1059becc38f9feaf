"""What the user asked `torchnum solve` for."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Request:
    """One field for each flag; `None` where the flag was not given."""

    source: str
    demands: Path | None
    capacity: str | None  # kept as text, so that the reader sees whether it has a unit
    default_capacity: str | None
    capacity_attribute: str | None
    length_attribute: str | None
    directed: bool | None

    paths: int | None
    disjoint: bool
    alpha: float | None

    method: str
    tol: float
    max_iter: int | None
    time_limit: float | None
    warm_start: Path | None
    checkpoint: Path | None
    checkpoint_every: float | None
    backend: str
    device: str | None
    threads: int | None
    rank_timeout: float | None

    out: Path | None
    plot: Path | None
    save_problem: Path | None
    save_solution: Path | None
    log_dir: Path | None
    json: bool
