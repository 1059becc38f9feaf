import pytest

from experiments.benchmarks import sweeps
from experiments.benchmarks.workloads import SMALL

pytest.importorskip("topohub")


def test_the_script_agrees_and_every_case_is_counted():
    rows = sweeps.fixed(SMALL, 2, 1)
    assert [row[1] for row in rows] == ["28", "182"] * 2
    assert sweeps.reoptimised(SMALL, "`balance`")[1] == 14
