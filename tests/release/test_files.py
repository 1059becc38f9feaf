"""What release 0.1.0 wrote still opens, and gives the values that it gave there."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchnum
from tests.release import cases
from tests.solvers.max_min.references import exact_rates

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")

V1 = Path(__file__).with_name("v1")
EXPECTED = torch.load(V1 / "expected.pt", weights_only=True)


def assert_same(actual, expected):
    if isinstance(expected, list):
        for ours, theirs in zip(actual, expected, strict=True):
            assert_same(ours, theirs)
    elif isinstance(expected, str):
        assert actual == expected
    else:
        torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", cases.PICKLES)
def test_a_pickle_loads_and_can_be_pickled_again(name):
    _, use = cases.PICKLES[name]
    loaded = pickle.loads((V1 / f"{name}.pickle").read_bytes())
    again = pickle.loads(pickle.dumps(loaded))
    assert_same(use(loaded), EXPECTED[name])
    assert_same(use(again), EXPECTED[name])


@pytest.mark.parametrize("name", ["NUMObjective", "NUMLayer", "NUMLayer-used"])
def test_a_state_dict_replaces_the_data_of_a_module(name):
    other = cases.problem().replace(capacity=1, weight=1, demand=9, alpha=3)
    module = torchnum.NUMLayer(other) if "Layer" in name else torchnum.NUMObjective(other, mu=3.0)
    module.load_state_dict(torch.load(V1 / f"{name}.pt", weights_only=True))
    assert_same(cases.PICKLES[name][1](module), EXPECTED[name])


@pytest.mark.parametrize("name", ["exp-num", "pga", "accelerated-exp-num"])
def test_a_checkpoint_of_an_optimizer_resumes_to_the_optimum(name, tmp_path):
    (problem, method), seen = cases.checkpoints()[name], []
    checkpoint = shutil.copy(V1 / f"{name}.ckpt", tmp_path)
    solution = torchnum.solve(problem, method=method, checkpoint=checkpoint, callback=seen.append)
    assert (seen[0].iteration, solution.status) == (EXPECTED[name]["start"], "optimal")
    torch.testing.assert_close(solution.rates, torchnum.solve(problem).rates, rtol=0.01, atol=0)


def test_auto_resumes_a_checkpoint_where_it_would_now_pick_another_method(tmp_path):
    problem, checkpoint = cases.checkpoints()["primal-dual"][0], V1 / "primal-dual.ckpt"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchnum.solvers.goals.fair.quickest_method", lambda _: "dual-newton")
        solution = torchnum.solve(problem, checkpoint=shutil.copy(checkpoint, tmp_path))
    assert (solution.method, solution.status) == ("primal-dual", "optimal")


def test_a_checkpoint_of_the_simplex_method_keeps_its_answer_and_ends_exactly(tmp_path):
    name = "max-min-several-paths"
    problem, checkpoint = cases.checkpoints()[name][0], shutil.copy(V1 / f"{name}.ckpt", tmp_path)
    exact = torch.from_numpy(exact_rates(problem))
    saved, fresh = (torchnum.solve(problem, max_iter=0, checkpoint=at) for at in (checkpoint, None))
    assert (saved.rates / exact).log().norm() < (fresh.rates / exact).log().norm() / 2
    solution = torchnum.solve(problem, tol=1e-9, checkpoint=checkpoint)
    assert solution.status == "optimal"
    assert_same(solution.rates, exact)
    assert torchnum.solve(problem, checkpoint=checkpoint).path_rates.equal(solution.path_rates)


# These methods take other steps now.
CHANGED = {"exp-num", "max-min-several-paths"}


@pytest.mark.parametrize("name", [name for name in cases.checkpoints() if name not in CHANGED])
def test_a_checkpoint_resumes_to_the_same_point(name, tmp_path):
    (problem, method), expected, seen = cases.checkpoints()[name], EXPECTED[name], []
    solution = torchnum.solve(
        problem,
        method=method,
        tol=1e-9,
        max_iter=expected["max_iter"],
        checkpoint=shutil.copy(V1 / f"{name}.ckpt", tmp_path),
        callback=seen.append,
        keep_detours=True,
    )
    assert (seen[0].iteration, solution.iterations) == (expected["start"], expected["iterations"])
    assert_same(solution.path_rates, expected["path_rates"])
    assert_same(solution.prices, expected["prices"])


def test_result_tables_keep_their_columns_and_keys(tmp_path):
    problem = torchnum.route(network := cases.network(), paths=2)
    solution = torchnum.load(V1 / "tables-solution.npz")
    torchnum.write_results(problem, solution, tmp_path, network=network)
    for name in cases.TABLES:
        old, new = pd.read_csv(V1 / "tables" / name), pd.read_csv(tmp_path / name)
        pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-9)
    old, new = (json.loads((at / "summary.json").read_bytes()) for at in (V1 / "tables", tmp_path))
    for key, value in old.items():
        assert new[key] == (pytest.approx(value) if isinstance(value, float) else value), key
