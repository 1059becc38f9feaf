"""A program written for a release still runs. Additions are allowed."""

import json

import pytest

from tests.release import interface
from tests.release.releases import RELEASES


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((RELEASES[request.param].folder / "interface.json").read_text())


def names(released):
    return {name: value for name, value in released.items() if name.startswith("torchnum.")}


def breaks(old, new):
    """The parameters over which a call that suits `old` would fail or change its meaning."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind.startswith("POSITIONAL") and new_place != place
        if moved or new_kind != kind or default not in (None, new_default):
            broken.append(name)
    required = [k for k, (_, kind, default) in now.items() if not (default or "VAR_" in kind)]
    return broken + required


def test_every_released_name_takes_the_calls_that_it_took(released):
    for path, old in names(released).items():
        new = interface.describe(interface.find(path))
        assert old is None or not breaks(old, new), path


def test_every_released_flag_takes_what_it_took(released):
    flags = interface.flags()
    for name in released.keys() - names(released).keys():
        old, new = released[name], flags[name]
        assert (new["takes_value"], new["default"]) == (old["takes_value"], old["default"]), name
        assert new["required"] <= old["required"], name
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"] or [None]), name
    commands = {name.split()[0] for name in released}
    for name in flags.keys() - released.keys():
        assert not (name.split()[0] in commands and flags[name]["required"]), name


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, added=0, c=2: 0, []),
        (lambda a=0, b=1, *, c=2: 0, []),
        (lambda a, added=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=1, *, c=2, added: 0, ["added"]),
    ],
)
def test_an_addition_is_told_from_a_break(new, broken):
    old = interface.describe(lambda a, b=1, *, c=2: 0)
    assert breaks(old, interface.describe(new)) == broken
