"""`NUMModel` under ordinary torch tooling, and its answers to misuse."""

import copy
import io
import pickle
from math import inf, nan
from pathlib import Path

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

from tests.solvers.module.loops import prepare, train
from tests.support import random_problem
from torchnum import PGA, AcceleratedExpNUM, ExpNUM, InputError, NUMModel, Problem

PROBLEM = random_problem(0, paths=2, demands=True)


def smoothness(model):
    return -5 * (model.rates - 0.2).square().sum()


@pytest.fixture(scope="module")
def expected():
    return train(*prepare(PROBLEM), 25, smoothness).path_rates


@pytest.mark.parametrize("term", [None, smoothness])
@pytest.mark.parametrize("method", ["exp-num", "pga"])
def test_copies_and_state_dicts_resume_bit_for_bit_in_the_middle_of_a_round(method, term):
    model, optimizer = prepare(PROBLEM, method)
    train(model, optimizer, 23, term)
    torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    file.seek(0)
    loaded = prepare(PROBLEM, method)
    for each, state in zip(loaded, torch.load(file, weights_only=True), strict=True):
        each.load_state_dict(state)
    pair = model, optimizer
    twins = [loaded, copy.deepcopy(pair), pickle.loads(pickle.dumps(pair))]
    train(model, optimizer, 20, term)
    for twin in twins:
        assert torch.equal(train(*twin, 20, term).path_rates, model.path_rates)


def test_a_state_dict_of_version_1_resumes_to_the_optimum():
    model, optimizer = prepare(Problem.from_paths([[0], [1], [0, 1]], [3, 3]))
    model.load_state_dict(torch.load(Path(__file__).with_name("model-v1.pt"), weights_only=True))
    solution = train(model, optimizer, 100).solution()  # it had 13 steps, with an added term
    assert solution.iterations == 113
    assert solution.rates.tolist() == pytest.approx([2, 2, 1], rel=1e-3)


def test_a_state_dict_that_does_not_fit_changes_nothing():
    model = NUMModel(PROBLEM)
    before, future = model.path_rates, model.state_dict()
    future["_extra_state"]["version"] = 3
    misfits = {
        "other capacities": NUMModel(PROBLEM.replace(capacity=2)).state_dict(),
        "method='pga'": NUMModel(PROBLEM, method="pga").state_dict(),
        "version 3": future,
    }
    for message, state in misfits.items():
        with pytest.raises(InputError, match=message):
            model.load_state_dict(state)
    assert torch.equal(model.path_rates, before)


def test_a_negated_and_scaled_loss_in_separate_backward_passes_takes_the_same_steps(expected):
    model = NUMModel(PROBLEM)
    optimizer = ExpNUM(model.parameters(), lr=4.0)
    for _ in range(25):
        optimizer.zero_grad(set_to_none=False)
        (-smoothness(model) / 4).backward()
        (-model() / 4).backward()
        optimizer.step()
        model.update()
    assert_close(model.path_rates, expected)


def test_autocast_validation_casts_and_averaging_leave_the_steps_alone(expected):
    model, optimizer = prepare(PROBLEM)
    average = AveragedModel(
        model.bfloat16(), multi_avg_fn=get_ema_multi_avg_fn(0), use_buffers=True
    )
    for _ in range(25):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            (model() + smoothness(model)).backward()
        optimizer.step()
        with torch.inference_mode():
            model(), model.rates, model.solution()
        model.update()
        average.update_parameters(model)
    assert torch.equal(model.path_rates, expected)
    assert_close(average.module.path_rates, expected)


def test_a_schedule_with_warm_up_and_decay_converges():
    model, optimizer = prepare(PROBLEM)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 300, cycle_momentum=False)
    for _ in range(300):
        train(model, optimizer, 1)
        scheduler.step()
    assert model.solution().gap < 1e-3


def test_the_compiler_steps_around_the_model(expected):
    model, optimizer = prepare(PROBLEM)
    loss = torch.compile(lambda: model() + smoothness(model), backend="aot_eager")
    for _ in range(25):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        model.update()
    assert_close(model.path_rates, expected)


def test_the_repr_shows_alpha():
    assert "alpha=2," in repr(NUMModel(PROBLEM.replace(alpha=2)))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: NUMModel(PROBLEM.replace(alpha=inf)), "alpha is inf"),
        (lambda: NUMModel(PROBLEM.replace(tier=[0, 1] * 4)), "NUMModel does not support.*tier"),
        (lambda: NUMModel(PROBLEM, method="admm"), "method is 'admm'"),
        (lambda: NUMModel(PROBLEM).update(), "no gradient"),
        (lambda: NUMModel(PROBLEM).solution(tol=0), "tol is 0"),
        (lambda: PGA(NUMModel(PROBLEM).parameters(), lr=1), 'method="pga"'),
        (lambda: ExpNUM(NUMModel(PROBLEM, method="pga").parameters(), lr=1), "scaled for PGA"),
        (lambda: AcceleratedExpNUM(NUMModel(PROBLEM).parameters()), "scaled for ExpNUM"),
        (lambda: train(m := NUMModel(PROBLEM), ExpNUM(m.parameters(), lr=1), 1), "maximize=True"),
        (
            lambda: train(
                m := NUMModel(PROBLEM), torch.optim.SGD(m.parameters(), 1, maximize=True), 10
            ),
            "optimize them with torchnum.ExpNUM",
        ),
        (lambda: train(*prepare(PROBLEM), 1, lambda model: model.rates.sum() * nan), "non-finite"),
    ],
)
def test_misuse_is_refused_with_its_cure(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()
