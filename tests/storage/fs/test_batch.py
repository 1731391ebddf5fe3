"""Each step of a batch, both compiled and as calls of `os`, which the fault simulation runs."""

import os
import stat

import pytest

from checks.faults.batch_twin import run_with_os
from fecd.storage.fs import batch, disk
from fecd.storage.fs.batch import FileBatch, Step, Target
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from tests.pair import noise

STAGE = Step.CREATE, Step.WRITE, Step.STAMP, Step.COMPARE
READ = Step.OPEN, Step.EXPECT_OPEN, Step.READ, Step.EXPECT_OPEN
RENAME = Step.EXPECT_TARGET, Step.EXPECT_NAMED, Step.RENAME
NAMES = [b"a", b"\xff", b"c"]
SIZES, STARTS = [5, 0, 200_000], [0, 5, 5]
DATA = noise(sum(SIZES))


@pytest.fixture(params=[batch.KERNEL, run_with_os], ids=["kernel", "twin"])
def runner(request):
    if request.param is None:
        pytest.skip("the kernel cannot run on this system")
    return request.param


@pytest.fixture
def directory(tmp_path):
    with disk.opened(tmp_path, disk.DIRECTORY) as fd:
        yield fd


@pytest.fixture
def target(tmp_path):
    (tmp_path / "target").mkdir()
    with disk.opened(tmp_path / "target", disk.DIRECTORY) as fd:
        yield Target(bytes(tmp_path / "target"), fd, os.fstat(fd))


def new_batch(runner):
    made = FileBatch(runner, NAMES, [b"x", b"y", b"z"])
    made.files["size"], made.files["start"] = SIZES, STARTS
    made.files["mode"], made.files["mtime_ns"] = [0o640, 0o777, 0o400], [-1_500_000_001, 0, 10**18]
    return made


def staged(runner, directory):
    made = new_batch(runner)
    assert made.run(STAGE, directory=directory, data=memoryview(bytearray(DATA))) == 3
    return made


def test_files_get_their_bytes_modes_and_times(runner, tmp_path, directory):
    versions = staged(runner, directory).versions()
    found = [os.stat(name, dir_fd=directory) for name in NAMES]
    assert versions == [Version.of(status) for status in found]
    assert [stat.S_IMODE(status.st_mode) for status in found] == [0o640, 0o777, 0o400]
    assert [status.st_mtime_ns for status in found] == [-1_500_000_001, 0, 10**18]
    assert b"".join((tmp_path / os.fsdecode(name)).read_bytes() for name in NAMES) == DATA


def test_nothing_is_written_through_a_link_or_left_open(runner, tmp_path, directory):
    (tmp_path / "c").symlink_to("elsewhere")
    before = len(os.listdir("/dev/fd"))
    assert new_batch(runner).run(STAGE, directory=directory, data=memoryview(bytearray(DATA))) == 2
    assert not (tmp_path / "elsewhere").exists()
    assert len(os.listdir("/dev/fd")) == before


@pytest.mark.parametrize("at", [5, 70_000, len(DATA) - 1])
def test_one_wrong_bit_fails_the_comparison(runner, directory, at):
    other = bytearray(DATA)
    other[at] ^= 1
    steps = Step.OPEN, Step.COMPARE
    assert staged(runner, directory).run(steps, directory=directory, data=memoryview(other)) == 2


def test_reading_stays_within_its_buffer(runner, directory):
    made, into = staged(runner, directory), memoryview(bytearray(SIZES[2] + 1))
    assert made.run(READ, 2, directory=directory, data=into[:-2], origin=5) == 2
    assert into[-2:] == bytes(2)
    assert made.run(READ, 1, directory=directory, data=into[:-1], origin=5) == 3
    assert into == DATA[5:] + b"\0"


@pytest.mark.parametrize("field", Version._fields)
def test_another_version_is_neither_read_nor_renamed(runner, directory, target, field):
    made = staged(runner, directory)
    made.files[field][1] += 1
    assert made.run(READ, directory=directory, data=memoryview(bytearray(DATA))) == 1
    assert made.run(RENAME, directory=directory, target=target) == 1
    assert os.listdir(target.path) == [b"x"]


def test_a_time_beyond_64_bits_matches_no_file(runner, directory):
    made = staged(runner, directory)
    made.expect([(*version[:2], 2**70, version[3]) for version in made.versions()])
    assert made.run([Step.EXPECT_NAMED], directory=directory) == 0


def test_a_rename_replaces_nothing(runner, tmp_path, directory, target):
    (tmp_path / "target/y").symlink_to("nowhere")
    made = staged(runner, directory)
    assert made.run(RENAME, directory=directory, target=target) == 1
    assert made.run(RENAME, 2, directory=directory, target=target) == 3
    assert os.readlink(tmp_path / "target/y") == "nowhere"
    assert (tmp_path / "target/z").read_bytes() == DATA[5:]


def test_no_file_follows_a_directory_that_was_moved(runner, tmp_path, directory, target):
    (tmp_path / "target").rename(tmp_path / "moved")
    (tmp_path / "target").mkdir()
    assert staged(runner, directory).run(RENAME, directory=directory, target=target) == 0
    assert os.listdir(tmp_path / "moved") == []


def test_a_look_follows_no_link_and_goes_past_what_is_missing(runner, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_LEAST_SHARE", 2)
    monkeypatch.setattr(batch, "_MOST_SHARES", 3)
    paths = [bytes(tmp_path / str(number)) for number in range(8)]
    for number in (1, 2, 4, 5, 6):
        os.symlink("nowhere", paths[number])
    made = FileBatch(runner, paths)
    assert made.run_all([Step.LOOK], Resources().helpers) == [0, 3, 7]
    assert stat.S_ISLNK(int(made.files["mode"][6]))
    assert made.versions()[6] == Version.of(os.lstat(paths[6]))


def test_a_name_cannot_hold_a_zero(runner):
    with pytest.raises(ValueError, match="null"):
        FileBatch(runner, [b"a\0b"])
