"""An output of limited capacity gets all of a transfer, or nothing."""

import pytest

from fecd.patterns import Patterns
from fecd.storage.results import ContentDone, Trouble
from fecd.storage.stdout.store import StdoutStore
from fecd.wire.header import Kind
from tests.pair import Station, datagrams_of, file_sender, poller, run, sparse, unpacked
from tests.storage.directory.test_delivery import of_kind
from tests.storage.directory.test_sparse import in_generations
from tests.storage.stdout.test_store import BLOCK, DATA, HOW, MIB, ROOM, SMALL, as_released

A, B = DATA[: MIB + 5], DATA[-MIB - 9 :]
EXTENTS = {4096: A}
IMAGE = unpacked(3 * MIB, EXTENTS)
CASES = {
    "one file": ({b"a": A}, None, A),
    "small files": ({b"a": b"one", b"b": b"two"}, None, b"onetwo"),
    "several": ({b"s": b"small", b"a": A, b"b": B}, None, b"small" + A + B),
    "sparse": (sparse(b"a", 3 * MIB, EXTENTS), None, IMAGE),
    "sparse last": ({b"b": B} | sparse(b"a", 3 * MIB, EXTENTS), None, B + IMAGE),
    "only the first": ({b"s": b"small", b"a": A} | sparse(b"b", 9 * MIB, EXTENTS), ["a"], A),
    "only the last": ({b"b": B} | sparse(b"a", 3 * MIB, EXTENTS), ["a"], IMAGE),
    "only two": ({b"a": A, b"x": A, b"b": B}, ["a", "b"], A + B),
}


def device(root, capacity, only=None, **options):
    store = StdoutStore(
        root, only=only and Patterns(only), room=ROOM, capacity=capacity, resources=SMALL
    )
    return Station(store=store, single=True, picky=bool(only), **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("previews", [list, as_released], ids=["previews", "none"])
@pytest.mark.parametrize("short", [0, 1])
def test_one_byte_decides(tmp_path, case, previews, short):
    files, only, whole = CASES[case]
    packets = previews(datagrams_of(file_sender(files, HOW)))
    station = device(tmp_path, len(whole) - short, only).feed(packets).settle()
    [done] = of_kind(station.outcomes, ContentDone)
    assert station.output == (b"" if short else whole)
    assert f"room for {len(whole) - 1}; nothing was written" in done.why if short else not done.why


@pytest.mark.parametrize("case", ["one file", "several", "sparse", "only the first"])
def test_an_image_that_fits_is_still_written_as_it_comes(tmp_path, case):
    files, only, whole = CASES[case]
    packets = datagrams_of(file_sender(files, HOW))
    start = [each for each in packets if not in_generations(each, range(10, 999))]
    station = device(tmp_path, len(whole), only).feed(start)
    assert len(station.output) > 8 * BLOCK and whole.startswith(station.output)


def test_no_notice_is_needed_to_refuse_a_file(tmp_path):
    packets = [each for each in datagrams_of(file_sender({b"a": A}, HOW)) if each[1] == Kind.FILES]
    station = device(tmp_path, MIB).feed(packets[:200])
    assert not station.output and "room for" in of_kind(station.outcomes, ContentDone)[0].why


@pytest.mark.parametrize("short", [0, 1])
def test_a_sender_with_feedback_is_not_held_up_by_the_wait_and_learns_the_outcome(tmp_path, short):
    files, _, whole = CASES["sparse last"]
    sender = file_sender(files, HOW, poller=poller(1, patience=1.0))
    station = device(tmp_path, len(whole) - short, feedback=True)
    run(sender, [station], step=0.01, linger=0)
    assert (sender.poller.confirmed, station.output) == ((0, b"") if short else (1, whole))
    [trouble] = of_kind(station.outcomes, Trouble)
    assert "cannot tell yet whether all the files will fit" in trouble.text
