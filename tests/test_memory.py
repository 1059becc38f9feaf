"""The memory guard, against limits laid out as Linux lays them out."""

import psutil
import pytest

from torchnum import InputError, memory


def test_a_refusal_gives_both_sizes(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1.5e9)
    memory.require(1e9, "Solving")
    with pytest.raises(InputError, match=r"Solving needs about 2.5 TB .* only 1.5 GB"):
        memory.require(2.5e12, "Solving")


@pytest.mark.parametrize(
    ("membership", "root", "limit", "unlimited", "usage"),
    [
        ("0::/jobs/one", ".", "memory.max", "max", "anon"),
        ("4:memory:/jobs/one", "memory", "memory.limit_in_bytes", str(2**63), "total_rss"),
    ],
)
def test_a_limit_on_a_parent_control_group_counts(
    monkeypatch, tmp_path, membership, root, limit, unlimited, usage
):
    for group, size in (("jobs", "5000"), ("jobs/one", unlimited)):
        folder = tmp_path / root / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(size)
        (folder / "memory.stat").write_text(f"{usage} 2000\nfile 2500\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/\n{membership}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available() == 3000


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs process limits")
def test_a_limit_on_address_space_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    assert memory.available() == pytest.approx(1e8, rel=0.5)
