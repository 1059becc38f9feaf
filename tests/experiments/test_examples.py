"""Each worked example learns, even in its quick mode, and logs it."""

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.examples import (
    capacity_budget,
    demand_predictor,
    failure_proof_split,
    mixture_weights,
    split_ratios,
)


@pytest.fixture
def run(tmp_path):
    def run(example, folder, tag):
        results = example.main(["--quick", "--runs", str(tmp_path)])
        curve = EventAccumulator(str(tmp_path / "examples" / folder)).Reload().Scalars(tag)
        assert curve[-1].value < curve[0].value
        return results

    return run


def test_the_learned_budget_beats_both_rules_of_thumb(run):
    slowdown = run(capacity_budget, "capacity-budget", "slowdown")
    assert slowdown["learned"] < slowdown["in proportion to load"] < slowdown["even"]


def test_training_through_the_layer_beats_least_squares(run):
    lost = run(demand_predictor, "demand-predictor/through-the-layer", "loss")
    assert min(lost, key=lost.get) == "trained through the layer"


def test_the_mixture_fits_as_well_as_expectation_maximization(run):
    loss = run(mixture_weights, "mixture-weights", "loss")
    assert loss["ExpNUM"] == pytest.approx(loss["expectation-maximization"], abs=0.01)
    assert loss["ExpNUM"] < loss["even"] - 0.5


def test_learned_split_ratios_come_closest_to_the_optimum(run):
    ratio = run(split_ratios, "split-ratios", "loss")
    assert 1 <= ratio["learned"] < ratio["one robust split"] < ratio["even"]
    assert ratio["learned"] < ratio["optimal for the last matrix"]


def test_a_split_trained_for_failures_lies_between_the_plain_optimum_and_the_bound(run):
    worst = run(failure_proof_split, "failure-proof-split", "worst_utilisation")
    assert worst["re-optimised after each failure"] <= worst["trained, kept"]
    assert worst["trained, kept"] < worst["the plain optimum, kept"]
