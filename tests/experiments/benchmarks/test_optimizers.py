from experiments.benchmarks import optimizers


def test_quick_mode_times_every_workload_in_both_precisions(capsys, monkeypatch):
    monkeypatch.setattr(optimizers, "publish", None)
    optimizers.main(["--quick"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "| float" in line]
    assert len(rows) == 8
    assert all(float(ratio) > 0 for row in rows for ratio in row[-3:-1])
