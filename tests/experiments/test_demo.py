import pytest

from experiments import demo
from experiments.benchmarks import logging_cost

pytest.importorskip("topohub")


def test_the_demo_congests_germany_and_logs_both_methods(tmp_path, capsys):
    demo.main(["--runs", str(tmp_path)])
    text = " ".join(capsys.readouterr().out.split())
    assert "662 sessions, 2,648 paths Does not fit" in text
    assert "Status optimal" in text
    assert "Demand met 61." in text
    assert "exp-num optimal" in text
    assert {path.parent.name for path in tmp_path.rglob("*tfevents*")} == {"exp-num", "pga"}


def test_the_logging_benchmark_prints_its_table(capsys):
    logging_cost.main(["--quick"])
    assert "| `sndlib/germany50`, 4 paths, α = 1 | primal-dual |" in capsys.readouterr().out
