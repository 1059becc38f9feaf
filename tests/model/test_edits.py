"""An edit in place of a problem's tensor gives the right answer or an error, by every way in."""

import copy
import pickle
from math import nan

import pytest
import torch
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchnum
from torchnum import InputError, Logger, NUMLayer, NUMModel, Problem, batch, solve
from torchnum.utilities import ShiftedLog

WRITES = pytest.mark.parametrize(
    "view", [lambda x: x, lambda x: x.data, lambda x: x.numpy()], ids=["torch", "data", "numpy"]
)
WAYS_IN = {
    "solve": lambda problem: solve(problem).rates,
    "numba": lambda problem: solve(problem, backend="numba").rates,
    "batch": lambda problem: batch.solve(problem, weight=torch.ones(4, 2)).rates[3],
    "layer": lambda problem: NUMLayer(problem)(),
    "replace": lambda problem: solve(problem.replace(alpha=2)).rates,
    "to": lambda problem: solve(problem.to(torch.float32)).rates,
    "pickle": lambda problem: solve(pickle.loads(pickle.dumps(problem))).rates,
}


def shared_link(**options):
    return Problem.from_paths([[0], [0]], [10.0], demand=[20.0, 20.0], **options)


@WRITES
@pytest.mark.parametrize("way", WAYS_IN)
def test_a_later_solve_follows_edited_numbers_and_refuses_bad_ones(way, view):
    problem, rates = shared_link(), WAYS_IN[way]
    assert_allclose(rates(problem), [5, 5], rtol=1e-2)
    view(problem.capacity)[0], view(problem.demand)[0] = 5, 1
    assert_allclose(rates(problem), [1, 4], rtol=1e-2)
    view(problem.demand)[1] = nan
    with pytest.raises(InputError, match=r"demand\[1\] is NaN"):
        rates(problem)


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("name", ["session", "incidence", "minimum", "tier", "cost", "capacity"])
def test_an_edit_that_cannot_be_followed_is_refused(name, way):
    problem = Problem.from_paths([[0], [1]], 10.0)
    WAYS_IN[way](problem)
    tensor = getattr(problem, name)
    (tensor.values() if name == "incidence" else tensor)[1] = 0 if name == "session" else 2
    with pytest.raises(InputError, match=f"problem.{name}.* was edited in place"):
        WAYS_IN[way](problem)


def test_an_edit_reaches_no_other_problem():
    problem = shared_link()
    others = problem.replace(alpha=2), copy.deepcopy(problem), problem.to("cpu")
    problem.capacity.mul_(0.5)
    assert [each.capacity.item() for each in others] == [10] * 3


def test_an_edit_under_inference_mode_is_noticed():
    with torch.inference_mode():
        problem = shared_link(minimum=[1.0, 1.0])
        problem.minimum[0] = 30
        with pytest.raises(InputError, match="above that session's demand"):
            solve(problem)


@WRITES
@pytest.mark.parametrize("name", ["capacity", "demand", "weight", "minimum"])
def test_a_model_and_a_layer_refuse_an_edit_made_since_they_were_built(name, view):
    problem = shared_link()
    model, layer = NUMModel(problem), NUMLayer(problem)
    view(getattr(problem, name))[0] = 3
    for holder, call in {"NUMModel": model.solution, "NUMLayer": layer}.items():
        with pytest.raises(InputError, match=f"problem.{name} was edited in place while {holder}"):
            call()


def test_a_models_loop_learns_of_an_edit_within_a_round():
    problem = shared_link()
    model = NUMModel(problem)
    optimizer = torchnum.ExpNUM(model.parameters(), lr=1.0, maximize=True)

    def train():
        for _ in range(10):
            optimizer.zero_grad()
            model().backward()
            optimizer.step()
            model.update()

    train()
    problem.capacity.mul_(0.5)
    solve(problem)  # which accepts the new numbers, for itself only
    with pytest.raises(InputError, match="capacity was edited in place"):
        train()


def test_a_callback_that_edits_the_problem_is_refused():
    problem = shared_link(utility=ShiftedLog([1.0, 2.0]))
    (shift,) = problem.utility.parameters().values()
    for tensor in (problem.capacity, shift):
        with pytest.raises(InputError, match="edited in place while solve"):
            solve(problem, callback=lambda check, tensor=tensor: tensor.mul_(0.5))


def test_a_logger_follows_an_edit(tmp_path):
    problem, rates = shared_link(), torch.tensor([5.0, 5.0])
    with Logger(tmp_path, problem) as logger:
        logger.log(0, rates, force=True)
        problem.capacity.mul_(0.5)
        logger.log(1, rates, force=True)
    events = EventAccumulator(str(tmp_path)).Reload()
    (tag,) = (each for each in events.Tags()["scalars"] if each.endswith("overload"))
    assert [each.value for each in events.Scalars(tag)] == [0, 1]
