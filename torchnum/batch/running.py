"""Running a batch: shared among the ranks, behind a progress bar, and until Ctrl-C."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torchnum.collectives import Ranks
from torchnum.distributed import launch
from torchnum.distributed.group import join
from torchnum.limits import limited
from torchnum.solvers.batch.results import Answers, Piece
from torchnum.solvers.batch.stream import Batch
from torchnum.solvers.checkpoint.fingerprint import digest
from torchnum.solvers.options import Options

_ROUND_PATHS = 2**21  # over a rank's samples in one round, which bounds a message
_FEWEST, _MOST = 16, 1024  # of these samples


def ranks_of(process_group: Any) -> Ranks:
    """None is this process alone, and so is "world" outside torchrun."""
    if isinstance(process_group, str) and process_group == "world":
        import torch.distributed as dist

        started = dist.is_available() and dist.is_initialized()
        return join() if started or launch.is_shared() else Ranks()
    return Ranks(process_group)


@contextmanager
def running(batch: Batch, ranks: Ranks, *, answer_all: bool = True) -> Iterator[Iterator[Piece]]:
    """Every sample's result, on every rank. Without `answer_all`, a stop leaves out the rest."""
    seconds = batch.options.time_limit
    seconds = None if seconds is None else seconds - (time.perf_counter() - batch.started)
    with (
        limited(seconds, patient=ranks.size > 1) as limit,
        progress_bar(batch.size, batch.options, ranks) as advance,
    ):
        batch = replace(batch, limit=limit, answer_all=answer_all)

        def counted() -> Iterator[Piece]:
            for piece in batch.pieces() if ranks.size == 1 else _shared(batch, ranks):
                advance(len(piece.rows) if isinstance(piece, Answers) else 1)
                yield piece

        yield counted()


def _shared(batch: Batch, ranks: Ranks) -> Iterator[Piece]:
    """The ranks go through the batch in rounds, so that none is silent for long."""
    problem, options = batch.problem, batch.options
    facts = {
        "the size of the batch": batch.size,
        "the problem": f"{problem.num_links} links and {problem.num_paths} paths",
        "the options": (
            batch.formulation.link_term.__name__,
            options.method,
            options.tol,
            options.max_iter,
        ),
    }
    ranks.agree(facts, "Give every rank the whole batch and the same options")
    share = _FEWEST if problem.capabilities else _ROUND_PATHS // max(problem.num_paths, 1)
    step = ranks.size * min(max(share, _FEWEST), _MOST)
    first = 0
    while first < batch.size:
        count = min(step, batch.size - first)
        numbers = batch.numbers(slice(first, first + count))
        ranks.agree(
            {"the numbers": f"digest {digest(*numbers)}"}, "Give every rank the whole batch"
        )
        own = range(*(first + count * (ranks.rank + end) // ranks.size for end in (0, 1)))
        with ranks.together():
            found = [*batch.pieces(own)]
        if ranks.any(batch.limit.interrupt.is_set()):
            batch.limit.interrupt.set()
        yield from ranks.relay(found)
        first += count
        if ranks.any(batch.limit.reached()):  # the rest is quick, and needs one round
            step = batch.size


@contextmanager
def progress_bar(size: int, options: Options, ranks: Ranks) -> Iterator[Any]:
    """A function that counts finished samples. The bar is drawn only on a terminal."""
    if not (options.progress and ranks.rank == 0 and sys.stderr and sys.stderr.isatty()):
        yield lambda count: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with progress.Progress(
        "Solving", *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=size)
        yield lambda count: bar.advance(task, count)
