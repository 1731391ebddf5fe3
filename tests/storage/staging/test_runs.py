"""Blocks that reach the store together must fare as they do one by one."""

import errno
import random

import pytest

from fecd.engine.receive.events import BlockDecoded, TransferInfo
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import BlocksLost, ContentDone
from fecd.storage.staging import part_file
from tests.pair import Station, datagrams_of, file_sender, noise

FILES = {b"a": noise(2_000_000), b"b": noise(1_500_000, 1)}


class Recorder(Station):
    def react(self, now):
        self.events += [event for event in self.engine.events if isinstance(event, BlockDecoded)]
        super().react(now)


@pytest.fixture(scope="module")
def blocks():
    decoded = Recorder().feed(datagrams_of(file_sender(FILES))).said(BlockDecoded)
    return sorted(decoded, key=lambda each: each.block.head.generation)


@pytest.fixture
def store(tmp_path, blocks):
    store = DirectoryStore(tmp_path)
    store.open(blocks[0].block.head.content, TransferInfo())
    yield store
    store.close()


def add(store, *batches):
    outcomes = [outcome for batch in batches for outcome in store.add(batch)]
    while store.busy:
        outcomes += store.step()
    return outcomes


def delivered(store):
    return {path.name.encode(): path.read_bytes() for path in store.root.glob("[ab]")}


def said(outcomes, kind):
    return [outcome for outcome in outcomes if isinstance(outcome, kind)]


@pytest.mark.parametrize("seed", range(4))
def test_overlapping_runs_in_any_order_are_each_counted_once(store, blocks, seed):
    runs = [blocks[start : start + 8] for start in range(0, len(blocks), 5)]
    random.Random(seed).shuffle(runs)
    outcomes = add(store, *runs)
    assert [done.delivered for done in said(outcomes, ContentDone)] == [True]
    assert not said(outcomes, BlocksLost)
    assert delivered(store) == FILES


def test_a_run_does_not_hide_another_programs_harm(store, blocks):
    add(store, blocks[:5])
    (data,) = store.state.glob("*/*.data")
    with data.open("r+b") as file:
        file.write(b"other bytes")
    assert 0 in said(add(store, blocks[5:]), BlocksLost)[0].generations
    assert b"a" not in delivered(store)
    add(store, blocks)
    assert delivered(store) == FILES


def test_a_disk_that_fills_within_a_run_loses_only_what_it_says(store, blocks, monkeypatch):
    add(store, blocks[:2])
    write_at, writes = part_file.write_at, iter(range(3))

    def fill(*arguments):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(part_file, "write_at", fill)
        outcomes = add(store, blocks[2:10])
    lost = {number for each in said(outcomes, BlocksLost) for number in each.generations}
    assert lost and lost <= set(range(2, 10))
    add(store, [blocks[number] for number in sorted(lost)], blocks[10:])
    assert delivered(store) == FILES
