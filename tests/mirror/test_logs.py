"""A watcher mirrors the start of a file that never rests, if that file only grows, and slowly."""

import os

import pytest

from rig.daemons import MIB
from tests.mirror.pair import Source


@pytest.fixture
def log(tree, clock):
    """The log is open, and has always been written half a second ago."""
    with open(tree / "log", "wb", buffering=0) as file:
        clock.time_ns = lambda: os.fstat(file.fileno()).st_ctime_ns + 5 * 10**8
        yield file


@pytest.fixture
def watcher(tree, clock, log):
    yield (source := Source(tree, clock, follows=True))
    source.tree.close()


def snapshots(watcher, seconds, write):
    """Writes and looks twice a second, and returns the snapshots that were made."""
    made = []
    for step in range(2 * seconds):
        write(b"line %03d\n" % step)
        made += filter(None, [watcher.look(0.5)])
    return made


def test_a_log_that_never_rests_is_mirrored_a_few_seconds_behind(tree, watcher, log, host, copy):
    sizes = []
    for seconds in (14, 8):
        snapshot = snapshots(watcher, seconds, log.write)[-1]
        assert host.follow(watcher, snapshot).level and not snapshot.skipped
        mirrored = (copy / "log").read_bytes()
        assert (tree / "log").read_bytes().startswith(mirrored)
        sizes.append(len(mirrored))
    assert 0 < sizes[0] < sizes[1]


def test_a_log_stays_in_the_versions_that_other_changes_make(tree, watcher, log, host, copy):
    snapshots(watcher, 12, log.write)
    (tree / "new").write_bytes(b"new")
    assert host.follow(watcher, snapshots(watcher, 1, log.write)[0]).level
    assert (copy / "new").exists() and (copy / "log").exists()


@pytest.mark.parametrize("kind", ["copy", "database"])
def test_a_file_that_grows_fast_or_changes_within_is_left_alone(watcher, log, host, copy, kind):
    def write(line):
        if kind == "copy":
            log.truncate(os.fstat(log.fileno()).st_size + MIB)
        else:
            log.write(line)
            os.pwrite(log.fileno(), line, 0)

    [snapshot] = snapshots(watcher, 30, write)
    assert host.follow(watcher, snapshot).level and not (copy / "log").exists()
    assert "keeps changing" in snapshot.skipped[0].why
