"""A sender is stopped midway, and then sends other files than before."""

from itertools import combinations
from pathlib import Path

import pytest

from fecd.daemons.receive.file_lists import _some_add_up
from fecd.daemons.receive.outcomes import Outcomes
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Lacking, Origin, TransferFailed
from fecd.storage.results import FileDelivered
from fecd.wire.control import Notice
from fecd.wire.header import Kind
from fecd.wire.keyring import Keyring
from rig.daemons import MIB, random_file, wait_until
from rig.relay import Relay

HAD, LACKED = {b"a": 1, b"b": 20}, {b"c": 300, b"d": 4000, b"e": 50_000}
FIRST = HAD | LACKED


class Quiet:
    def clear(self, topic):
        pass

    def warn(self, *_, **__):
        pass

    events = warn


def without(files, name):
    return {other: size for other, size in files.items() if other != name}


def origin(started, files):
    return Origin(started, totals=(len(files), sum(files.values())))


def deliver(outcomes, content, files, source):
    outcomes.failures.note_names(list(files), source)
    outcomes.deliver_files(Path(), [FileDelivered(*f, True, content) for f in files.items()], b"")


def still_counts(second, *, killed, labels=(b"c",)):
    """A sender that was killed is known to have failed only after the second has finished."""
    outcomes = Outcomes(Quiet(), ReceiveCounters(), Keyring())
    parts = tuple(Notice(Kind.FILES, label=label, part_entries=3) for label in labels)
    lacking = Lacking(parts, generations=1, total=2, runs=(range(1, 2),))
    failed = TransferFailed(1, b"1", None, not killed, False, origin(1.0, FIRST), lacking)
    deliver(outcomes, b"1", HAD, failed.origin)
    if not killed:
        outcomes.failures.add_transfer(failed, 0.0)
    deliver(outcomes, b"2", second, origin(2.0, second))
    outcomes.failures.note_content(b"2", origin(2.0, second), delivered=True)
    if killed:
        outcomes.failures.add_transfer(failed, 0.0)
    return outcomes.failures.remain(for_certain=False)


GOOD = {
    "one added": FIRST | {b"x": 7},
    "several added": FIRST | {b"x": 7, b"y": 0, b"z": 9 * MIB},
    "thousands added": FIRST | {b"x%d" % number: 7 for number in range(5000)},
    "one that had come removed": without(FIRST, b"a"),
    "one that had come renamed": without(FIRST, b"a") | {b"x": 1},
    "one that had come changed": FIRST | {b"a": 2},
    "only what was lacking": LACKED,
}
BAD = {
    "one that was lacking removed": without(FIRST, b"d"),
    "and a larger one added": without(FIRST, b"d") | {b"x": 90_000},
    "and two added": without(FIRST, b"d") | {b"x": 90_000, b"y": 5},
    "the named one renamed": without(FIRST, b"c") | {b"x": 300},
    "other files": {b"x": 300, b"y": 4000, b"z": 50_000},
}


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("change", GOOD | BAD)
def test_a_failure_is_made_good_by_all_that_it_lacked(change, killed):
    assert still_counts((GOOD | BAD)[change], killed=killed) == (change in BAD)


@pytest.mark.parametrize("change", ["one added", "other files"])
def test_a_group_that_was_never_named_needs_a_transfer_with_a_name_in_common(change):
    assert still_counts((GOOD | BAD)[change], killed=False, labels=()) == (change in BAD)


def test_the_search_for_sizes_agrees_with_trying_every_choice():
    sizes = [0, 3, 3, 3, 5, 8, 8, 21]
    for count in range(len(sizes) + 2):
        totals = {sum(some) for some in combinations(sizes, count)}
        assert {total for total in range(-1, 60) if _some_add_up(sizes, count, total)} == totals


@pytest.mark.parametrize(
    ("lost_from", "change", "status"),
    [(0, "add", 0), (2, "add", 0), (2, "remove 1.bin", 1), (2, "remove small", 0)],
)
@pytest.mark.slow_except("2-add-0", "2-remove 1.bin-1")
def test_the_exit_status_after_a_second_try(rig, tmp_path, lost_from, change, status):
    """The first generation has the two small files, and the later ones the large files."""
    (box := tmp_path / "box").mkdir()
    for name, size in (("small", 100), ("tiny", 7), ("0.bin", MIB), ("1.bin", MIB + 1)):
        random_file(box / name, size)
    receiver = rig.receive(tmp_path / "out", "--once", "--feedback", "--timeout=600")
    with Relay(
        receiver.address, drop=lambda p: p.generation is not None and p.generation >= lost_from
    ) as relay:
        first = rig.send(box, relay.address, "--receivers=1", "--rate=20M", "--patience=60")
        wait_until(lambda: any(packet.generation == 2 for packet in relay.seen))
        wait_until(lambda: not lost_from or receiver.events("file"))
        assert first.stop() == 1
        wait_until(lambda: "missing" in receiver.stderr)
    if change == "add":
        random_file(box / "new", 33)
    else:
        (box / change.removeprefix("remove ")).unlink()
    assert rig.send(box, receiver, "--receivers=1").wait() == 0
    assert receiver.wait() == status
