"""Files on several ranks: each holds a share of the sessions, and rank 0 joins the results.

On one process, the share is everything.
"""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError, option
from torchnum.io import saved
from torchnum.io.plot import picture
from torchnum.io.report import results
from torchnum.io.report.answer import Answer, to_numpy
from torchnum.io.report.summary import Summary, Tally, summarize
from torchnum.model.problem import Problem
from torchnum.networks.network import Network
from torchnum.solvers.checkpoint.fingerprint import digest
from torchnum.solvers.solution import Solution
from torchnum.storage import StrPath

_PIECE = 1 << 20  # numbers in one message


def check_network(network: Network, ranks: Ranks) -> None:
    """Each host reads its own copy of the files, and one may be out of date."""
    links, demands = network.links, network.demands
    columns = ("source", "target", "demand", "weight", "alpha", "minimum", "tier")
    facts = {
        "the number of sessions": network.num_sessions,
        "the links": f"digest {digest(links.source, links.target, links.length)}",
        "the demands": f"digest {digest(*(getattr(demands, name, None) for name in columns))}",
    }
    ranks.agree(facts, "Give every host the same files")


def answer_of(
    problem: Problem, solution: Solution, network: Network | None, ranks: Ranks
) -> Answer:
    sessions, paths, _ = _place(problem, ranks)
    return Answer(problem, solution, network, sessions.start, paths.start)


def summarize_all(answer: Answer, notices: list[str], ranks: Ranks) -> Summary:
    return summarize(answer, notices=notices, tally=Tally.merge(ranks.exchange(Tally.of(answer))))


def share_of_solution(solution: Solution, problem: Problem, ranks: Ranks) -> Solution:
    sessions, paths, all_paths = _place(problem, ranks)
    if len(solution.path_rates) != all_paths:
        raise InputError(
            f"{option('warm_start')} has {len(solution.path_rates):,} paths, but the problem has "
            f"{all_paths:,}: it must come from the same paths"
        )
    rates, path_rates = solution.rates[sessions].clone(), solution.path_rates[paths].clone()
    return replace(solution, rates=rates, path_rates=path_rates)


def save_solution(solution: Solution, path: StrPath, ranks: Ranks) -> None:
    rates, path_rates = _join(solution.rates, ranks), _join(solution.path_rates, ranks)
    if ranks.rank == 0:
        saved.save(replace(solution, rates=rates, path_rates=path_rates), path)


def write_tables(answer: Answer, summary: Summary, folder: StrPath, ranks: Ranks) -> None:
    """The other ranks' rows pass through rank 0 a batch at a time."""
    rows = results.table_rows(answer, summary)
    shared = {name: ranks.relay(rows[name]) for name in ("sessions.csv", "paths.csv")}
    if ranks.rank == 0:
        results.write_tables(folder, rows | shared, summary)
    else:
        for batches in shared.values():
            deque(batches, maxlen=0)


def plot(answer: Answer, path: StrPath, ranks: Ranks) -> None:
    """The picture shows sessions and links, so the paths stay where they are."""
    names = ("demand", "minimum", "tier")
    columns = {name: _join(getattr(answer.problem, name), ranks) for name in names}
    rates = _join(answer.solution.rates, ranks)
    if ranks.rank == 0:
        problem = Problem.from_paths([], answer.problem.capacity.cpu(), **columns, session=[])
        solution = replace(answer.solution, rates=rates, path_rates=rates[:0])
        question = answer.question._replace(reaction=answer.reaction)
        picture.plot_answer(Answer(problem, solution, answer.network, question=question), path)


def _place(problem: Problem, ranks: Ranks) -> tuple[slice, slice, int]:
    """Where this rank's sessions and paths stand among all, and the number of all paths."""
    sizes = np.array([(0, 0), *ranks.exchange((problem.num_sessions, problem.num_paths))])
    sessions, paths = sizes.cumsum(0).T.tolist()
    own = slice(ranks.rank, ranks.rank + 2)
    return slice(*sessions[own]), slice(*paths[own]), paths[-1]


def _join(vector: Tensor, ranks: Ranks) -> Tensor:
    """On rank 0, the vectors of all ranks end to end."""
    if ranks.size == 1:
        return vector
    own = to_numpy(vector)
    pieces = ranks.relay(own[start : start + _PIECE] for start in range(0, len(own), _PIECE))
    kept = [piece for piece in pieces if ranks.rank == 0]
    return torch.from_numpy(np.concatenate([own[:0], *kept]))
