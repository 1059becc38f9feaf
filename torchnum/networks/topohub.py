"""The topologies that ship in the `topohub` package, as `topohub:sndlib/germany50`."""

from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

from torchnum.errors import InputError

PREFIX = "topohub:"


def topohub_file(key: str) -> Path:
    """A topology's node-link file, found in a listing so that a key can name no other file."""
    package = find_spec("topohub")
    if package is None or package.origin is None:
        raise InputError(f"{PREFIX + key!r} needs the topohub package: pip install topohub")
    root = Path(package.origin).parent / "data"
    files = {
        file.relative_to(root).as_posix().removesuffix(".json"): file
        for file in sorted(root.rglob("*.json"))
    }
    if key in files:
        return files[key]
    same_name = [known for known in files if _last_part(known) == _last_part(key)]
    nearest = get_close_matches(key, same_name or files, n=1, cutoff=0 if same_name else 0.5)
    groups = ", ".join(sorted({known.split("/")[0] for known in files}))
    hint = (
        f"did you mean {PREFIX}{nearest[0]}?"
        if nearest
        else f"keys look like {PREFIX}sndlib/germany50, in the groups {groups}"
    )
    raise InputError(f"TopoHub has no topology {key!r}; {hint}")


def _last_part(key: str) -> str:
    return key.rpartition("/")[2].casefold()
