import sys

import pytest

import torchnum
from tests.support import random_problem
from torchnum.solvers.monitors import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_is_drawn_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    torchnum.solve(random_problem(0), progress=True)
    out, err = capsys.readouterr()
    assert not out
    if terminal:
        assert "(goal 0.0001), iteration 10" in err
        assert err.rindex("\x1b[?25h") > err.rindex("\x1b[?25l")  # the cursor is shown again
    else:
        assert not err
