"""What the files of the check against releases share, apart from the fixtures in `conftest.py`."""

import os
import stat

import pytest

from rig.daemons import digest
from rig.release import RELEASE_0_1, RELEASES

KIB = 1 << 10
RATE = "--rate=30M"
"""Slow enough for a receiver that shares its core."""

only_0_1 = pytest.mark.parametrize("commit", [RELEASE_0_1], indirect=True)
since_0_2 = pytest.mark.parametrize("commit", RELEASES[1:], indirect=True)


def contents(root):
    def describe(path):
        if path.is_symlink():
            return os.readlink(path)
        status = path.stat()
        return stat.filemode(status.st_mode), status.st_mtime_ns, path.is_file() and digest(path)

    return {str(path.relative_to(root)): describe(path) for path in root.rglob("*")}


def assert_all_succeed(*processes):
    for process in processes:
        assert process.wait() == 0, process.stderr


def lossy_link(rig, receiver):
    return rig.proxy([receiver], "--loss=5%", "--seed=1")


def assert_it_lost_packets(link):
    assert link.stop() == 0
    assert link.summary["packets_lost"] > 0


def names(process, event):
    return [each["name"].removeprefix("box/") for each in process.events(event)]
