"""Each experiment in quick mode: its numbers, its figure and its logs."""

import pytest
from PIL import Image

from experiments import report
from experiments.paper import (
    acceleration,
    dimension,
    example,
    figure4,
    methods,
    multipath,
    table4,
    tuning,
)
from experiments.paper.command import Choices
from tests.solver_parts import LINEAR_ONLY, METHODS, SMOOTH_ONLY


@pytest.fixture(autouse=True)
def docs(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "DOCS", tmp_path / "docs")
    monkeypatch.setattr(report, "MEASURED", tmp_path / "docs")
    return report.DOCS


@pytest.fixture
def quick(tmp_path, docs, capsys):
    def run(module):
        results = module.main(["--quick", "--runs", str(tmp_path)])
        folder = tmp_path / "paper-quick" / module.main.name
        assert "| --- |" in capsys.readouterr().out
        assert any(folder.rglob("*tfevents*"))
        with Image.open(next(folder.glob("*.png"))) as picture:
            assert len(picture.getcolors()) > 20
        assert not docs.exists()
        return results

    return run


def test_example_one_ends_near_the_papers_optimum(quick):
    ends = quick(example).groupby("method").last()[example.RATES]
    assert ends.loc["`solve`, with hard capacities"].tolist() == pytest.approx([0, 1, 1], abs=1e-6)
    assert ends.loc["Certified optimum at μ = 4"].tolist() == pytest.approx([0, 1, 1], abs=1e-6)
    assert ends.loc["Certified optimum at μ = 0.1"].tolist() == pytest.approx([0, 0, 3], abs=1e-6)
    for method in ("exp-num", "pga"):
        assert ends.loc[method].tolist() == pytest.approx([0, 1, 1], abs=0.15)


def test_figure_four_stays_under_the_bounds_where_they_apply(quick):
    results = quick(figure4)
    assert results.groupby(["cap", "alpha", "method"]).ngroups == 12
    assert (results.value <= results.optimum).all()
    assert (results.optimum_gap < 1e-9).all()
    linear = results[results.alpha == 0]
    assert (linear.error <= linear.bound).all()


def test_tuning_gives_both_methods_the_same_steps_to_try(quick):
    tried = quick(tuning).groupby(["regime", "method"]).multiple.apply(tuple)
    assert len(tried) == 8
    assert tried.nunique() == 1


def test_a_tuned_step_is_no_slower_than_the_theorems(quick):
    results = quick(dimension)
    assert results.reached.any()
    counts = results.pivot(
        index=["regime", "method", "sessions"], columns="rule", values="iterations"
    ).dropna()
    assert (counts[dimension.TUNED] <= counts[dimension.THEOREM]).all()


def test_a_second_path_raises_the_optimum(quick):
    results = quick(multipath)
    optimum = results.groupby("paths").optimum.first()
    assert optimum[2] > optimum[1]
    assert (results.optimum_gap < 1e-6).all()


def test_acceleration_beats_the_average_on_a_third_of_the_gradients(quick):
    errors = quick(acceleration).groupby(["method", "cap", "alpha"]).error.last()
    assert len(errors["exp-num"]) == 6  # two caps, and α = 0, 1 and 2
    assert (errors["accelerated-exp-num"] < errors["exp-num"]).all()


def test_table_four_has_every_row(quick):
    results = quick(table4)
    assert set(results.method) == set(table4.LINES)
    assert (results.seconds > 0).all()


def test_all_methods_bracket_the_same_optimum(quick):
    results = quick(methods)
    cases = results.groupby("case", sort=False)
    single, several = cases.method.apply(set)
    assert set(METHODS) == set(methods.LINES)
    assert (single, several) == (set(METHODS) - LINEAR_ONLY, set(METHODS) - SMOOTH_ONLY)
    assert (cases.utility.max() <= cases.dual_bound.min() + 1e-9).all()


def test_a_full_run_is_published_from_its_saved_results(tmp_path, docs):
    folder = tmp_path / "paper" / "multipath"
    folder.mkdir(parents=True)
    multipath.measure(Choices(quick=True), tmp_path).to_csv(folder / "results.csv", index=False)
    docs.mkdir()
    multipath.main(["--redraw", "--runs", str(tmp_path)])
    assert "<!-- multipath -->\n| Paths" in (docs / "paper.md").read_text(encoding="utf-8")
    assert (docs / "figures" / "multipath.png").exists()


def test_redraw_without_results_says_what_to_do(tmp_path, capsys):
    with pytest.raises(SystemExit):
        tuning.main(["--redraw", "--runs", str(tmp_path)])
    assert "run once without --redraw" in capsys.readouterr().err


def test_flags_choose_the_instance(tmp_path):
    flags = ["--quick", "--runs", str(tmp_path), "--sessions", "12", "--topology", "watts-strogatz"]
    first, second = (multipath.main([*flags, "--seed", seed]) for seed in "34")
    assert first.dimension.iloc[0] == second.dimension.iloc[0] == 12
    assert first.optimum.iloc[0] != second.optimum.iloc[0]
    assert len(list(tmp_path.glob("*topology=watts-strogatz/multipath/results.csv"))) == 2
