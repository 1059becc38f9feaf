from experiments.benchmarks import control
from experiments.control import replay


def test_the_replay_logs_every_controller_and_draws_them(tmp_path):
    sizes = ["--sessions", "100", "--ticks", "3", "--draw", "gap", "--ports", "4", "--nodes", "12"]
    traces = replay.main([*sizes, "--runs", str(tmp_path), "--figure", str(tmp_path / "a.png")])
    assert len(list(tmp_path.rglob("events*"))) == len(traces) == 8
    assert (tmp_path / "a.png").exists()
    assert max(traces["backbone", "Allocator, tol=0.001"]["gap"]) <= 1e-3
    assert all(min(each["throughput"]) > 0 and max(each["gap"]) < 1 for each in traces.values())


def test_the_benchmark_prints_its_tables(capsys):
    control.main(["--quick"])
    assert "fat-tree, 300 sessions, 1 path" in capsys.readouterr().out
