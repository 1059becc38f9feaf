"""One warning of each kind for a whole batch, and errors that name their place in it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from torchnum.errors import InfeasibleError, InputError, option
from torchnum.solvers.batch.results import Answers, Piece, Single
from torchnum.solvers.drivers.advice import ENDING
from torchnum.solvers.formulation.sessions import STARVED, about_starved
from torchnum.solvers.solution import Status


class Notices:
    """Counts what needs attention. `place` words an index, and is None for a lone problem."""

    def __init__(
        self, size: int, place: Callable[[int], str] | None, *, skip_invalid: bool
    ) -> None:
        self.size, self.place, self.skip_invalid = size, place, skip_invalid
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str]] = {}

    def watch(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if isinstance(piece, Answers):
                self._see_answers(piece)
            else:
                self._see_single(piece)
            yield piece

    def messages(self, *, starved: bool = True) -> list[str]:
        found = []
        for kind, (index, message) in self.first.items():
            count = self.counts[kind]
            if self.place is not None:
                others = f" and {count - 1:,} more of the {self.size:,}" if count > 1 else ""
                message = f"{self.place(index)}{others}: {message}"
            if starved or kind != STARVED:
                found.append(message)
        return found

    def _see_answers(self, answers: Answers) -> None:
        if len(rows := answers.rows[answers.starved > 0]):
            self._count(STARVED, int(rows[0]), about_starved("some sessions"), len(rows))
        if not answers.fields:
            message = (
                "stopped before a routing was found that carries the minimums, or for balance the "
                "demands. There is no answer, and the rows hold NaN"
            )
            self._count("unanswered", int(answers.rows[0]), message, len(answers.rows))
        elif (status := answers.status) != Status.OPTIMAL:
            message = _advice(status, float(answers.fields["gap"][0]))
            self._count(status, int(answers.rows[0]), message, len(answers.rows))

    def _see_single(self, single: Single) -> None:
        index, result, warnings = single
        if isinstance(result, InputError):
            if self.skip_invalid:
                self._count(Status.INVALID, index, f"not solved, since {result}")
                return
            place = "" if self.place is None else f"{self.place(index)}, "
            if isinstance(result, InfeasibleError):
                result.place = place
                raise result
            raise InputError(f"{place}{result}")
        for message, kind in warnings:
            if kind == ENDING:
                own = result.status in (Status.MAX_ITER, Status.IMPRECISE)  # others stop the batch
                kind, message = (
                    result.status,
                    message if own else _advice(result.status, result.gap),
                )
            self._count(kind, index, message)

    def _count(self, kind: str, index: int, message: str, count: int = 1) -> None:
        self.counts[kind] += count
        self.first[kind] = min(self.first.get(kind, (index, message)), (index, message))


def _advice(status: Status, gap: float) -> str:
    answer = f"The answer is feasible, with gap {gap:.2g}"
    if status == Status.INTERRUPTED:
        return f"stopped on an interrupt. {answer}"
    return f"stopped at {status}. {answer}. Raise {option(status)} or {option('tol')}"
