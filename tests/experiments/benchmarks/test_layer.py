import re

import pytest

from experiments.benchmarks import layer


@pytest.mark.filterwarnings("ignore")
def test_quick_mode_times_both_layers_and_checks_the_gradient(capsys, monkeypatch):
    pytest.importorskip("cvxpylayers")
    monkeypatch.setattr(layer, "publish", None)
    layer.main(["--quick"])
    printed = capsys.readouterr().out
    assert printed.count("| `NUMLayer` |") == 2
    assert float(re.search(r"is off by (\S+)", printed)[1]) < 1e-4
