import errno
import io
import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchnum import storage
from torchnum.errors import InputError
from torchnum.storage import (
    Archive,
    atomic_write,
    atomic_writes,
    check_destination,
    check_folder,
    is_archive,
    read_archive,
    write_archive,
)

SAMPLE = Archive("thing", 2, {"name": "é"}, {"a": np.arange(5.0), "none": np.zeros((0, 3), "i4")})
READS = {"thing": 2}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "sample.npz"
    write_archive(path, SAMPLE)
    return path


def write_with_member(path, data, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as bundle:
        header = {"kind": "thing", "version": 1, "metadata": {}, "arrays": ["a"]}
        bundle.writestr("torchnum.json", json.dumps(header))
        bundle.writestr("a.npy", data)
    return path


def test_a_failed_write_leaves_every_old_file_and_no_litter(tmp_path):
    (tmp_path / "a").write_text("old")

    def fail():
        with atomic_writes([tmp_path / "a", tmp_path / "b"]) as files:
            for file in files:
                file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_permissions_are_those_of_a_plain_write(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to("private")
    for name in ("deep/new", "link"):
        with atomic_write(tmp_path / name) as file:
            file.write(b"x")
    assert (tmp_path / "deep/new").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "private").read_text() == "x"


@pytest.mark.parametrize(
    ("name", "reason"),
    [(".", "folder"), ("in/x", "not a folder"), ("alias", "inputs"), ("x" * 300, "too long")],
    ids=["folder", "under a file", "input", "long name"],
)
def test_bad_destinations_are_refused(tmp_path, name, reason):
    (tmp_path / "in").touch()
    os.link(tmp_path / "in", tmp_path / "alias")
    with pytest.raises(InputError, match=reason):
        check_destination(tmp_path / name, inputs=[tmp_path / "in", "topohub:x"])


def test_checking_creates_nothing(tmp_path):
    check_destination(tmp_path / "a/b/c.csv")
    check_folder(tmp_path / "d/e")
    assert not list(tmp_path.iterdir())


def test_round_trip_and_numpy_opens_it(sample):
    archive = read_archive(sample, READS)
    assert archive[:3] == SAMPLE[:3]
    np.testing.assert_equal(archive.arrays, SAMPLE.arrays)
    with np.load(sample) as plain:
        np.testing.assert_equal(plain["a"], SAMPLE.arrays["a"])
    assert is_archive(sample)
    assert not is_archive(__file__)


@pytest.mark.parametrize(
    ("reads", "reason"), [({"other": 2}, "not a other"), ({"thing": 1}, "upgr")]
)
def test_wrong_kind_and_newer_version(sample, reads, reason):
    with pytest.raises(InputError, match=rf"sample\.npz.*{reason}"):
        read_archive(sample, reads)


def test_pickles_bombs_and_false_shapes_are_refused(tmp_path):
    pickled, huge = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(huge, header)
    for data, compression, reason in [
        (pickled.getvalue(), zipfile.ZIP_STORED, "does not hold numbers"),
        (huge.getvalue(), zipfile.ZIP_STORED, "wrong size"),
        (bytes(10**7), zipfile.ZIP_DEFLATED, "expands"),
    ]:
        with pytest.raises(InputError, match=reason):
            read_archive(write_with_member(tmp_path / "x", data, compression), READS)


@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255), cut=st.booleans())
def test_damage_is_refused_or_harmless(sample, place, flip, cut):
    data = bytearray(sample.read_bytes())
    index = int(place * len(data))
    data[index] ^= flip
    damaged = sample.with_name("damaged")
    damaged.write_bytes(data[:index] if cut else data)
    try:
        archive = read_archive(damaged, READS)
    except InputError:
        return
    assert archive[:3] == SAMPLE[:3]
    np.testing.assert_equal(archive.arrays, SAMPLE.arrays)


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_cannot_be_replaced_leaves_all_as_they_were(tmp_path, monkeypatch, hard_links):
    """As on Windows, when one table is open in a spreadsheet."""
    paths, replace = [tmp_path / name for name in ("a", "new", "open", "z")], os.replace

    def deny(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    def write():
        with atomic_writes(paths) as files:
            for file in files:
                file.write(b"new")

    for name in ("a", "open", "z"):
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "replace", lambda a, b: (deny if b == paths[2] else replace)(a, b))
    monkeypatch.setattr(os, "link", os.link if hard_links else deny)
    with pytest.raises(PermissionError, match=r"denied: .*open'"):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        ("a", "open", "z"), "old"
    )


@pytest.mark.parametrize("size", [2000, 200_000])
def test_a_full_disk_names_the_file(tmp_path, size):
    resource = pytest.importorskip("resource")

    def write():
        with atomic_writes([tmp_path / "small", tmp_path / "large"]) as (small, large):
            small.write(b"x")
            large.write(bytes(size))

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match=r"large'$"):
            write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def deny(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "mkdir", deny)
    with pytest.raises(InputError, match="Access is denied"):
        check_destination(tmp_path / "out")
    assert len(tries) == 1


def test_a_missing_drive_is_named(monkeypatch):
    monkeypatch.setattr(os.path, "lexists", lambda _: False)
    with pytest.raises(InputError, match="choose another drive"):
        check_destination("/nowhere/out")


@pytest.mark.skipif(os.name == "nt", reason="needs advisory locks")
def test_a_write_removes_the_drafts_of_dead_writers_only(tmp_path, monkeypatch):
    def abandon(name):
        draft = storage._Draft(tmp_path / name).new
        draft.write_bytes(b"half")
        return draft

    ours, others, unrelated = abandon("a"), abandon("b"), tmp_path / ".a.notes.tmp"
    unrelated.touch()
    with storage.atomic_write(tmp_path / "a") as living:
        assert (ours.exists(), others.exists()) == (False, True)
        monkeypatch.setattr(storage, "_IDLE_SECONDS", -1)
        with storage.atomic_write(tmp_path / "a") as second:
            second.write(b"first")
        living.write(b"last")
    assert (tmp_path / "a").read_bytes() == b"last"
    assert set(tmp_path.iterdir()) == {tmp_path / "a", unrelated}
