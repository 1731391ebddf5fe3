"""Each step of a batch, both compiled and as calls of `os`, which the fault simulation runs."""

import os
import stat

import pytest

from fecd.storage.fs import batch, disk
from fecd.storage.fs.batch import Batch, Step, Target
from fecd.storage.source.scan import Version
from tests.pair import noise

STAGE = Step.CREATE, Step.WRITE, Step.STAMP, Step.COMPARE
READ = Step.OPEN, Step.EXPECT_OPEN, Step.READ, Step.EXPECT_OPEN
RENAME = Step.EXPECT_TARGET, Step.EXPECT_NAMED, Step.RENAME
NAMES = [b"a", b"\xff", b"c"]
SIZES, STARTS = [5, 0, 200_000], [0, 5, 5]
DATA = noise(sum(SIZES))


@pytest.fixture(autouse=True, params=["compiled", "plain"])
def way(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(batch, "_is_compiled", lambda: False)


@pytest.fixture
def directory(tmp_path):
    with disk.opened(tmp_path, disk.DIRECTORY) as fd:
        yield fd


@pytest.fixture
def target(tmp_path):
    (tmp_path / "target").mkdir()
    with disk.opened(tmp_path / "target", disk.DIRECTORY) as fd:
        yield Target(bytes(tmp_path / "target"), fd, os.fstat(fd))


def new_batch():
    made = Batch(NAMES, [b"x", b"y", b"z"])
    made.files["size"], made.files["start"] = SIZES, STARTS
    made.files["mode"], made.files["mtime_ns"] = [0o640, 0o777, 0o400], [-1_500_000_001, 0, 10**18]
    return made


def staged(directory):
    made = new_batch()
    assert made.run(STAGE, directory=directory, data=memoryview(bytearray(DATA))) == 3
    return made


def test_files_get_their_bytes_modes_and_times(tmp_path, directory):
    versions = staged(directory).versions()
    found = [os.stat(name, dir_fd=directory) for name in NAMES]
    assert versions == [Version.of(status) for status in found]
    assert [stat.S_IMODE(status.st_mode) for status in found] == [0o640, 0o777, 0o400]
    assert [status.st_mtime_ns for status in found] == [-1_500_000_001, 0, 10**18]
    assert b"".join((tmp_path / os.fsdecode(name)).read_bytes() for name in NAMES) == DATA


def test_nothing_is_written_through_a_link_or_left_open(tmp_path, directory):
    (tmp_path / "c").symlink_to("elsewhere")
    before = len(os.listdir("/dev/fd"))
    assert new_batch().run(STAGE, directory=directory, data=memoryview(bytearray(DATA))) == 2
    assert not (tmp_path / "elsewhere").exists()
    assert len(os.listdir("/dev/fd")) == before


@pytest.mark.parametrize("at", [5, 70_000, len(DATA) - 1])
def test_one_wrong_bit_fails_the_comparison(directory, at):
    other = bytearray(DATA)
    other[at] ^= 1
    steps = Step.OPEN, Step.COMPARE
    assert staged(directory).run(steps, directory=directory, data=memoryview(other)) == 2


def test_reading_stays_within_its_buffer(directory):
    made, into = staged(directory), memoryview(bytearray(SIZES[2] + 1))
    assert made.run(READ, 2, directory=directory, data=into[:-2], origin=5) == 2
    assert into[-2:] == bytes(2)
    assert made.run(READ, 1, directory=directory, data=into[:-1], origin=5) == 3
    assert into == DATA[5:] + b"\0"


@pytest.mark.parametrize("field", Version._fields)
def test_another_version_is_neither_read_nor_renamed(directory, target, field):
    made = staged(directory)
    made.files[field][1] += 1
    assert made.run(READ, directory=directory, data=memoryview(bytearray(DATA))) == 1
    assert made.run(RENAME, directory=directory, target=target) == 1
    assert os.listdir(target.path) == [b"x"]


def test_a_time_beyond_64_bits_matches_no_file(directory):
    made = staged(directory)
    made.expect([(*version[:2], 2**70, version[3]) for version in made.versions()])
    assert made.run([Step.EXPECT_NAMED], directory=directory) == 0


def test_a_rename_replaces_nothing(tmp_path, directory, target):
    (tmp_path / "target/y").symlink_to("nowhere")
    made = staged(directory)
    assert made.run(RENAME, directory=directory, target=target) == 1
    assert made.run(RENAME, 2, directory=directory, target=target) == 3
    assert os.readlink(tmp_path / "target/y") == "nowhere"
    assert (tmp_path / "target/z").read_bytes() == DATA[5:]


def test_no_file_follows_a_directory_that_was_moved(tmp_path, directory, target):
    (tmp_path / "target").rename(tmp_path / "moved")
    (tmp_path / "target").mkdir()
    assert staged(directory).run(RENAME, directory=directory, target=target) == 0
    assert os.listdir(tmp_path / "moved") == []


def test_a_look_follows_no_link_and_goes_past_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_LEAST_SHARE", 2)
    monkeypatch.setattr(batch, "_THREADS", 3)
    paths = [bytes(tmp_path / str(number)) for number in range(8)]
    for number in (1, 2, 4, 5, 6):
        os.symlink("nowhere", paths[number])
    made = Batch(paths)
    assert made.run_all([Step.LOOK]) == [0, 3, 7]
    assert stat.S_ISLNK(int(made.files["mode"][6]))
    assert made.versions()[6] == Version.of(os.lstat(paths[6]))


def test_a_name_cannot_hold_a_zero():
    with pytest.raises(ValueError, match="null"):
        Batch([b"a\0b"])
