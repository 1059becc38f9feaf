"""What each release wrote still opens, and gives the values that it gave there."""

import json
import pickle
import shutil

import pandas as pd
import pytest
import torch

import torchnum
from tests.release import cases
from tests.release.releases import RELEASES, V1, V2
from tests.solvers.max_min.references import exact_rates

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")


def each(kind, wanted=lambda case: True):
    """Run a test on the fixtures of one kind, from every release."""
    found = [
        (release, name)
        for release in RELEASES.values()
        for name, case in getattr(release, kind).items()
        if wanted(case)
    ]
    return pytest.mark.parametrize(("release", "name"), found, ids=str)


def assert_same(actual, expected):
    if isinstance(expected, list):
        for ours, theirs in zip(actual, expected, strict=True):
            assert_same(ours, theirs)
    elif isinstance(expected, dict):
        torch.testing.assert_close(actual["near"], expected["near"], rtol=1e-3, atol=1e-5)
    elif isinstance(expected, str | None):
        assert actual == expected
    else:
        torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-8, equal_nan=True)


def assert_holds(new, old):
    """Whether a summary has all that an older one had."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old)


def assert_same_tables(folder, released):
    for file in released.glob("*.csv"):
        old, new = pd.read_csv(file), pd.read_csv(folder / file.name)
        pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-9)
    new, old = (json.loads((at / "summary.json").read_bytes()) for at in (folder, released))
    if old.get("growth", 1) < 1:  # the release called demands met that overload a link
        old["demand_met"] = old["growth"]
    assert_holds(new, old)


def unpickle(release, name):
    return pickle.loads((release.folder / f"{name}.pickle").read_bytes())


def resume(release, name, folder, **options):
    """The solution from a copy of a checkpoint, which must go on from where that stopped."""
    run, seen = release.checkpoints[name], []
    copy = shutil.copy(release.folder / f"{name}.ckpt", folder)
    solution = run.solve(checkpoint=copy, callback=seen.append, **options)
    assert seen[0].iteration == release.expected[name]["start"]
    return solution


@each("pickles")
def test_a_pickle_loads_and_can_be_pickled_again(release, name):
    _, use = release.pickles[name]
    loaded = unpickle(release, name)
    again = pickle.loads(pickle.dumps(loaded))
    assert_same(use(loaded), release.expected[name])
    assert_same(use(again), release.expected[name])


@each("states")
def test_a_state_dict_replaces_the_state_of_a_new_object(release, name):
    state = torch.load(release.folder / f"{name}.pt", weights_only=True)
    restored = cases.restore(release.states[name](), state)
    assert_same(release.pickles[name][1](restored), release.expected[name])


@each("saved")
def test_a_saved_file_loads_and_can_be_saved_again(release, name, tmp_path):
    _, use = release.pickles[name]
    loaded = torchnum.load(release.folder / f"{name}.npz")
    torchnum.save(loaded, tmp_path / "again.npz")
    assert_same(use(loaded), release.expected[f"{name}.npz"])
    assert_same(use(torchnum.load(tmp_path / "again.npz")), release.expected[f"{name}.npz"])


@each("checkpoints", lambda run: run.promise == "steps")
def test_a_checkpoint_resumes_to_the_same_point(release, name, tmp_path):
    expected = release.expected[name]
    solution = resume(
        release, name, tmp_path, tol=1e-9, max_iter=expected["max_iter"], keep_detours=True
    )
    assert solution.iterations == expected["iterations"]
    assert_same(solution.path_rates, expected["path_rates"])
    assert_same(solution.prices, expected["prices"])


@each("checkpoints", lambda run: run.promise == "optimum")
def test_a_checkpoint_keeps_its_answer_and_resumes_to_the_optimum(release, name, tmp_path):
    problem, expected = release.checkpoints[name].problem, release.expected[name]
    kept = resume(release, name, tmp_path, tol=1e-9, max_iter=expected["start"])
    assert_same(cases.answer(problem, kept), expected["stopped"])
    solution = resume(release, name, tmp_path, tol=1e-6)
    assert solution.status == "optimal"
    assert_same(cases.answer(problem, solution), expected["optimum"])


@pytest.mark.parametrize("name", ["exp-num", "pga", "accelerated-exp-num"])
def test_a_checkpoint_of_an_optimizer_resumes_to_the_optimum(name, tmp_path):
    (problem, method, *_), seen = V1.checkpoints[name], []
    checkpoint = shutil.copy(V1.folder / f"{name}.ckpt", tmp_path)
    solution = torchnum.solve(problem, method=method, checkpoint=checkpoint, callback=seen.append)
    assert (seen[0].iteration, solution.status) == (V1.expected[name]["start"], "optimal")
    torch.testing.assert_close(solution.rates, torchnum.solve(problem).rates, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("release", "name"),
    [(V1, "primal-dual"), (V2, "dual-newton"), (V2, "primal-dual-one-path")],
    ids=str,
)
def test_auto_resumes_a_checkpoint_with_the_method_that_wrote_it(release, name, tmp_path):
    run, checkpoint = release.checkpoints[name], release.folder / f"{name}.ckpt"
    solution = torchnum.solve(run.problem, checkpoint=shutil.copy(checkpoint, tmp_path))
    assert (solution.method, solution.status) == (run.method, "optimal")


def test_a_checkpoint_of_the_simplex_method_keeps_its_answer_and_ends_exactly(tmp_path):
    name = "max-min-several-paths"
    problem, checkpoint = V1.checkpoints[name][0], shutil.copy(V1.folder / f"{name}.ckpt", tmp_path)
    exact = torch.from_numpy(exact_rates(problem))
    saved, fresh = (torchnum.solve(problem, max_iter=0, checkpoint=at) for at in (checkpoint, None))
    assert (saved.rates / exact).log().norm() < (fresh.rates / exact).log().norm() / 2
    solution = torchnum.solve(problem, tol=1e-9, checkpoint=checkpoint)
    assert solution.status == "optimal"
    assert_same(solution.rates, exact)
    assert torchnum.solve(problem, checkpoint=checkpoint).path_rates.equal(solution.path_rates)


@each("results")
def test_result_tables_keep_their_columns_and_keys(release, name, tmp_path):
    build, routing, _ = release.results[name]
    problem = torchnum.route(network := build(), **routing)
    solution = torchnum.load(release.folder / f"{name}-solution.npz")
    torchnum.write_results(problem, solution, tmp_path, network=network)
    assert_same_tables(tmp_path, release.folder / name)


@each("reports")
def test_a_pickled_report_writes_the_same_tables(release, name, tmp_path):
    unpickle(release, name).write(tmp_path)
    assert_same_tables(tmp_path, release.folder / name)


@each("reports")
def test_a_study_made_anew_keeps_its_columns_and_figures(release, name, tmp_path):
    release.pickles[name][0]().write(tmp_path)
    table, key = release.reports[name]
    old, new = (
        pd.read_csv(at / table, index_col=key).sort_index()
        for at in (release.folder / name, tmp_path)
    )
    assert list(new)[: old.shape[1]] == list(old)
    unique = old.columns.difference(["gap", "iterations", "rank", "limiting_link"])
    pd.testing.assert_frame_equal(new[unique], old[unique], check_dtype=False, rtol=1e-3, atol=1e-3)
