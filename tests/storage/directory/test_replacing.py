"""A file that has become a directory, and the reverse."""

import os

import pytest

from fecd.storage.directory.tree import Tree
from fecd.storage.resources import Resources
from fecd.storage.results import FileFailed
from fecd.wire.manifest import Entry, EntryType
from rig import disks
from tests.daemons.test_claims_files import require
from tests.pair import KEY
from tests.storage.directory.test_store import of_kind, packets, receive, snapshot

DIRECTORY = Entry(EntryType.DIRECTORY, 0o755, 0, 0, b"m/x")
AS_FILE, AS_DIRECTORY = {b"m/x": b"file"}, {DIRECTORY: b"", b"m/x/a": b"inside"}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out/m").mkdir(parents=True)
    return tmp_path / "out"


def failures(station):
    return {failure.name: failure.why for failure in of_kind(station, FileFailed)}


@pytest.mark.parametrize("mounted", [False, True])
def test_each_replaces_the_other(out, request, mounted):
    if mounted:
        request.getfixturevalue("mount")(disks.tmpfs(out / "m", 1 << 20))
    receive(out, packets(AS_FILE))
    assert not failures(receive(out, packets(AS_DIRECTORY, 2)))
    assert (out / "m/x/a").read_bytes() == b"inside"
    (out / "m/x/a").unlink()
    (out / "m/x/empty/too").mkdir(parents=True)
    (out / "m/x/empty").chmod(0o555)
    assert not failures(receive(out, packets(AS_FILE, 3)))
    assert (out / "m/x").read_bytes() == b"file"


@pytest.mark.parametrize("make", [lambda path: path.touch(), lambda path: path.symlink_to("../a")])
def test_a_directory_that_holds_anything_stays_whole(out, make):
    for name in "abc":
        (out / "m/x" / name).mkdir(parents=True)
    make(out / "m/x/b/kept")
    before = snapshot(out / "m")
    assert "would delete other files" in failures(receive(out, packets(AS_FILE)))[b"m/x"]
    assert snapshot(out / "m") == before


@pytest.mark.parametrize("sent", [AS_FILE, AS_DIRECTORY])
def test_a_link_is_replaced_and_not_followed(out, sent):
    (out / "m/target").mkdir()
    (out / "m/x").symlink_to("target")
    assert not failures(receive(out, packets(sent)))
    assert not (out / "m/x").is_symlink() and os.listdir(out / "m/target") == []


def test_a_link_that_no_sender_could_have_made_stays(out, tmp_path):
    (out / "m/x").symlink_to(tmp_path)
    assert set(failures(receive(out, packets(AS_DIRECTORY)))) == {b"m/x", b"m/x/a"}
    assert (out / "m/x").is_symlink() and not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("old", "new"),
    [(AS_FILE, {DIRECTORY: b""}), ({DIRECTORY: b""}, AS_FILE), (AS_DIRECTORY, AS_FILE)],
)
def test_a_replay_removes_nothing(out, old, new):
    receive(out, packets(new, 2, key=KEY, time_ns=2000), KEY)
    before = snapshot(out / "m")
    receive(out, packets(old, 1, key=KEY, time_ns=1000), KEY)
    assert snapshot(out / "m") == before


def test_a_file_stays_where_replacing_is_not_allowed(out):
    (out / "m/x").write_bytes(b"newer")
    with pytest.raises(NotADirectoryError):
        Tree(out, Resources()).make_directory(DIRECTORY, replace=False)
    assert (out / "m/x").read_bytes() == b"newer"


def test_a_file_whose_name_differs_in_case_stays(tmp_path):
    require(disks.why_no_exfat())
    with disks.exfat(tmp_path / "image") as root:
        (root / "m").mkdir()
        (root / "m/X").write_bytes(b"other")
        with pytest.raises(NotADirectoryError):
            Tree(root, Resources()).make_directory(DIRECTORY)
        assert (root / "m/X").read_bytes() == b"other"
