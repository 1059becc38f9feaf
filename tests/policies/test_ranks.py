"""Policies on two processes, of which only one may have a minimum or a cost."""

import pytest
import torch

from tests.processes import on_ranks
from torchnum import InputError, Problem, balance, distributed, solve
from torchnum.penalties import Delay, FortzThorup, Overload
from torchnum.utilities import ShiftedLog

CAPACITY = [4, 6]
PENALTIES = [Delay(0.1), Overload(0.1, 2), FortzThorup(0.1)]


def part(rank, **policies):
    paths, session = ([[0], [1]], [0, 0]) if rank == 0 else ([[0], [1]], [0, 1])
    return Problem.from_paths(paths, CAPACITY, session=session, utility=ShiftedLog(1), **policies)


def solve_all(rank):
    found = [distributed.solve(part(rank, **[{"minimum": 7}, {"cost": [0.1, 0]}][rank])).rates]
    for policies in [{"minimum": [10, 5][rank]}, {"tier": rank}]:
        with pytest.raises(InputError) as caught:
            distributed.solve(part(rank, **policies))
        found.append((type(caught.value).__name__, str(caught.value)))
    for penalty in PENALTIES:
        own = part(rank, demand=2, penalty=penalty)
        found.append(
            (distributed.solve(own).utility, distributed.balance(own.replace(alpha=1)).penalty)
        )
    return found


def test_ranks_agree_with_one_process():
    policies = {"minimum": [7, 0, 0], "cost": [0, 0, 0.1, 0], "utility": ShiftedLog(1)}
    whole = Problem.from_paths([[0], [1], [0], [1]], CAPACITY, session=[0, 0, 1, 2], **policies)
    rates, infeasible, tiers, *penalised = zip(*on_ranks(2, solve_all), strict=True)
    torch.testing.assert_close(torch.cat(rates), solve(whole).rates, rtol=1e-2, atol=0)
    for (kind, message), (_, refusal) in zip(infeasible, tiers, strict=True):
        assert kind == "InfeasibleError"
        assert "50 % of every" in message or "49.99 % of every" in message
        assert "several processes does not support strict tiers" in refusal
    for penalty, (first, second) in zip(PENALTIES, penalised, strict=True):
        alone = whole.replace(minimum=0, cost=0, demand=2, penalty=penalty)
        assert first == second
        assert first == pytest.approx(
            (solve(alone).utility, balance(alone.replace(alpha=1)).penalty), 1e-3, 1e-9
        )
