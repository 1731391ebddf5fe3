"""Receivers on two hosts that share an output directory keep out of each other's contents."""

import fcntl

import pytest

from fecd.storage.fs import file_systems
from fecd.storage.limits import StorageLimits
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.storage.staging.part_file import OpenParts
from fecd.storage.staging.staged_content import StagedContent

NFS = 0x6969


def test_a_content_is_locked_where_a_directorys_lock_holds_on_one_host_only(tmp_path, monkeypatch):
    monkeypatch.setattr(file_systems, "_magic", lambda _: NFS)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    here, there, other = (
        StagedContent(tmp_path / (digit * 32), OpenParts(1), CheckedBlocks(1), StorageLimits())
        for digit in "aab"
    )
    here.lock()
    other.lock()
    with pytest.raises(BlockingIOError):
        there.lock()
    here.close()
    there.lock()
    assert there.locked
    there.close()
    other.close()
