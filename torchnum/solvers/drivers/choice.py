"""Which goal a problem has, and which method a name means for it."""

from collections.abc import Callable
from importlib import import_module
from itertools import chain
from typing import Any

from torchnum.collectives import Ranks
from torchnum.errors import InputError, option
from torchnum.model.capabilities import Capability, require_support
from torchnum.model.problem import Problem
from torchnum.solvers.goals.base import BaseGoal, Goal
from torchnum.solvers.goals.fair import FairUtility
from torchnum.solvers.goals.max_min import MaxMinFairness
from torchnum.solvers.goals.utilisation import WorstUtilisation
from torchnum.solvers.methods.base import Method

GoalChoice = Callable[[Problem, Ranks], type[Goal[Any]]]

GOALS: tuple[type[Goal[Any]], ...] = (FairUtility, MaxMinFairness, WorstUtilisation)
_OVER_EVERY_PATH: dict[type[Goal[Any]], str] = {  # imported only when needed, as they load Numba
    FairUtility: "fair.FairFlows",
    WorstUtilisation: "utilisation.BalancedFlows",
}
_METHOD_NAMES = ("auto", *dict.fromkeys(each for goal in GOALS for each in goal.methods))
ACROSS_RANKS = frozenset({Capability.MINIMUM, Capability.COST, Capability.UTILITY})


def choose_goal(problem: Problem, ranks: Ranks) -> type[Goal[Any]]:
    """The goal that the sessions of all ranks ask for."""
    own = problem.is_max_min if problem.num_sessions else None
    infinite = set(ranks.exchange(own))
    if {True, False} <= infinite:
        raise InputError(
            "alpha is inf on some ranks and finite on others: max-min fairness holds for all "
            "sessions or for none"
        )
    return MaxMinFairness if True in infinite else FairUtility


def choose_balance(problem: Problem, ranks: Ranks) -> type[Goal[Any]]:
    return WorstUtilisation


def over_its_routes(goal: type[Goal[Any]], problem: Problem) -> type[BaseGoal]:
    """The goal's counterpart over every path, if it has one and the problem asks for it."""
    if Capability.ALL_PATHS not in problem.capabilities or goal not in _OVER_EVERY_PATH:
        return goal
    module, _, kind = _OVER_EVERY_PATH[goal].rpartition(".")
    return getattr(import_module(f"torchnum.solvers.goals.every_path.{module}"), kind)


def require_solvable(problem: Problem, goal: type[BaseGoal], method: str, ranks: Ranks) -> None:
    """Refuse what the goal, the method or a group of processes does not support."""
    present = problem.capabilities
    if ranks.size > 1 and len({*chain(*ranks.exchange(problem.tier[:1].tolist()))}) > 1:
        present |= {Capability.TIER}
    # Tiers are solved in turn by the default method, with the earlier rates as minimums.
    in_turn = {Capability.TIER} if Capability.MINIMUM in goal.supports else set()
    require_support(present, goal.supports | in_turn, goal.described())
    name, kind = find_method(method, goal)
    cure = f"use {option('method', 'auto')}" if method != "auto" else ""
    in_turn = in_turn if name == next(iter(goal.methods)) else set()
    require_support(present, kind.supports | in_turn, f'method "{name}"', cure)
    if ranks.size > 1:
        require_support(present, ACROSS_RANKS, "a solve on several processes", "use one process")


def check_method(name: object) -> None:
    if not isinstance(name, str) or name not in _METHOD_NAMES:
        raise InputError(f"method is {name!r}: choose from {', '.join(_METHOD_NAMES)}")


def find_method(name: str, goal: type[BaseGoal]) -> tuple[str, type[Method]]:
    """The method's own name, and its class, which is imported only now."""
    check_method(name)
    name = next(iter(goal.methods)) if name == "auto" else name
    if name not in goal.methods:
        needs = next(other.needs for other in GOALS if name in other.methods)
        needs = needs if issubclass(goal, Goal) else "given paths"
        raise InputError(f'method "{name}" needs {needs}: for {goal.needs} use method "auto"')
    module, _, kind = goal.methods[name].rpartition(".")
    return name, getattr(import_module(f"torchnum.solvers.methods.{module}"), kind)
