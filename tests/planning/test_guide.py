"""The planner's guide prints what it shows."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from torchnum.cli import main

GUIDE = Path(__file__).parents[2] / "docs" / "planners-guide.md"
PERCENT = r"(\d+\.\d\d)%"


def steps():
    """Each command, and the lines that are shown below it."""
    blocks = re.findall(
        r"^```console\n(.*?)^```", GUIDE.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    for step in "".join(blocks).replace("\\\n", "").split("$ torchnum ")[1:]:
        command, *shown = filter(None, (" ".join(line.split()) for line in step.splitlines()))
        yield command, shown


def shows(line, shown):
    """`...` is any text, and a utilisation may differ within the solver's gap."""
    parts = re.split(PERCENT, shown)
    pattern = PERCENT.join(re.escape(text).replace(r"\.\.\.", ".*") for text in parts[::2])
    found = re.fullmatch(pattern, " ".join(line.split()))
    expected = pytest.approx([*map(float, parts[1::2])], rel=3e-4)
    return found is not None and [*map(float, found.groups())] == expected


def test_every_command_prints_what_the_guide_shows(tmp_path, monkeypatch):
    pytest.importorskip("topohub")
    monkeypatch.chdir(tmp_path)
    for command, shown in steps():
        result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == (4 if shown[0].startswith("Does not fit") else 0), command
        for expected in shown:
            assert any(shows(line, expected) for line in result.stdout.splitlines()), result.stdout
    assert {"upgrades.png", "purchases.csv", "splits.csv"} <= {x.name for x in tmp_path.rglob("*")}
