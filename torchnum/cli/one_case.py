"""`solve` and `balance` on one matrix, with nothing failed."""

from dataclasses import replace

import torch

from torchnum.batch.cases import Cases
from torchnum.batch.outcomes import as_routed
from torchnum.batch.routings import given_splits, reaction_of
from torchnum.cli import steps
from torchnum.cli.flags import Failing, Request, Routing, given
from torchnum.collectives import Ranks
from torchnum.distributed import shares
from torchnum.errors import InputError, flag
from torchnum.io import saved
from torchnum.io.report.answer import Answer, Question
from torchnum.io.report.explain import explain_link, find_links
from torchnum.io.report.verdict import KEPT, REOPTIMISED, check_limit
from torchnum.model.problem import Problem
from torchnum.networks.failures import INTACT, served_by
from torchnum.networks.fixed import KeptSplits
from torchnum.networks.network import Network
from torchnum.solvers.solve import balance_with, solve_with


def run(
    request: Request, inputs: steps.Inputs, notices: list[str], ranks: Ranks, *, balance: bool
) -> bool:
    """Solve, write and print. Returns whether the answer is optimal."""
    with ranks.together():
        _check(request, inputs, ranks)
        series, asked = inputs.series, given(request, Failing)
        cases = None if series is None else Cases.of(series, **asked, routing=request.routing)
        watched = [] if cases is None else find_links(cases.network, request.explain)
    earlier = None if cases is None else cases.before
    answer = _answer(request, inputs, cases, earlier, ranks, balance)
    question, listed = answer.question, answer.listed if watched else answer
    explained = (explain_link(link, listed.problem, listed.solution.path_rates) for link in watched)
    question = question._replace(explained=tuple(explained))
    if earlier is not None and answer.solution.status != "interrupted":
        options = replace(inputs.options, checkpoint=None, log_dir=None, warm_start=None)
        plain = replace(request, save_problem=None), inputs._replace(options=options)
        before = _answer(*plain, earlier, cases, ranks, balance)
        question = question._replace(before=shares.summarize_all(before, [], ranks))
    summary = steps.report(request, replace(answer, question=question), notices, ranks)
    return steps.conclude(request, summary)


def _check(request: Request, inputs: steps.Inputs, ranks: Ranks) -> None:
    check_limit(request.limit)
    by_name = [name for name in ("routing", "explain") if getattr(request, name)]
    if inputs.series is None:
        steps.refuse_with_saved(
            request, [*by_name, *filter(vars(request).get, given(request, Failing))]
        )
    if by_name and ranks.size > 1:
        raise InputError(
            f"{flag(by_name[0])} on one matrix needs every path in one process: run it without "
            "torchrun"
        )


def _answer(
    request: Request,
    inputs: steps.Inputs,
    cases: Cases | None,
    other: Cases | None,
    ranks: Ranks,
    balance: bool,
) -> Answer:
    """`other` is the network on the other side of a change."""
    split, options = None, inputs.options
    if cases is None or request.routing is None:
        inputs = inputs._replace(series=None if cases is None else cases.series)
        network, problem, options = steps.prepare(request, inputs, ranks)
        reaction = reaction_of(problem, request.paths)
        reaction = REOPTIMISED if ranks.any(reaction == REOPTIMISED) else reaction
    else:
        network, reaction = cases.network, KEPT
        problem, split = _given(request, network, None if other is None else other.network, balance)
        problem = problem.to(inputs.device)
    question = Question(request.limit, reaction)
    if balance and network is not None and (other is not None or split is not None):
        problem, lost = _without_unserved(problem, network)
        question = question._replace(lost=sum(ranks.exchange(lost)))
    with steps.naming_links(network):
        solution = (balance_with if balance else solve_with)(problem, options, ranks)
    if balance and split is not None:
        question = question._replace(best=solution)  # type: ignore[arg-type]
        path_rates = problem.spread(split)
        solution = as_routed(problem, path_rates, problem.loads(path_rates), question.best)
    return replace(shares.answer_of(problem, solution, network, ranks), question=question)


def _given(
    request: Request, network: Network, other: Network | None, balance: bool
) -> tuple[Problem, torch.Tensor]:
    """For `solve`, each session's paths become one, so that it cannot move the splits."""
    steps.check_outputs(request)
    problem, split = given_splits(network, given(request, Routing), request.routing, other)
    if not balance:
        problem = KeptSplits(network, problem, split).routed(INTACT)
    if request.save_problem:
        saved.save(problem, request.save_problem)
    return problem, split


def _without_unserved(problem: Problem, network: Network) -> tuple[Problem, float]:
    """A change may cut sessions off, which is a result. Also returns their demand."""
    served = served_by(problem, network)
    kept = torch.from_numpy(served(problem.capacity.cpu().numpy() == 0)).to(problem.device)
    kept |= problem.demand.isinf()  # which `balance` refuses in its own words
    demand, lost = problem.demand * kept, float(problem.demand[~kept].sum())
    return problem.replace(demand=demand, minimum=problem.minimum.minimum(demand)), lost
