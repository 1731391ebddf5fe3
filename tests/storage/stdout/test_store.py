"""Files to an output, between real engines: order, streaming, waiting, and `--only`."""

import errno
import math
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecd.engine.receive.events import QueueHeard, TransferInfo
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import SendLimits
from fecd.kernels.batch import Batch
from fecd.patterns import Patterns
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import ContentDone, FileDelivered, LeftOut, Rebuilt
from fecd.storage.source.content import FileContent
from fecd.storage.source.scan import name_sources, scan
from fecd.storage.stdout.store import StdoutStore
from fecd.wire import manifest
from fecd.wire.block import Form
from fecd.wire.control import SeriesInfo, open_reports, report_context
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.header import Kind
from fecd.wire.shipment import TOKEN_SIZE, shipment_id
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    poller,
    run,
    sparse,
    unpacked,
)
from tests.storage.directory.test_delivery import add, blocks_of, limited, of_kind
from tests.storage.directory.test_sparse import in_generations

MIB = 1 << 20
HOW = coding(k=16, redundancy=0.25, interleave=2)
BLOCK = block_size(HOW, Form())
DATA = noise(3 * MIB)
ROOM = 16 * BLOCK
SMALL = limited(streamed_part=MIB, output_batch=BLOCK)


def piped(root, only=None, key=None, resources=SMALL, **options):
    root.mkdir(exist_ok=True)
    store = StdoutStore(root, only=only and Patterns(only), room=ROOM, resources=resources)
    return Station(store=store, key=key, single=True, picky=bool(only), **options)


def staged(root):
    return sum(path.stat().st_size for path in root.rglob("*") if path.is_file())


def as_released(datagrams):
    return [datagram for datagram in datagrams if datagram[1] != Kind.PREVIEW]


def but_the_last(sender):
    last = [sender.content.layout.generations - 1]
    return [each for each in datagrams_of(sender) if not in_generations(each, last)]


@given(st.lists(st.sampled_from([0, 9, 40, 64, 400]), min_size=1, max_size=12), st.randoms())
def test_an_output_gets_any_mix_of_sizes_in_order(tmp_path_factory, sizes, chance):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(manifest, "LARGE", 64)
        files = {b"%d" % number: noise(size, number) for number, size in enumerate(sizes)}
        content = content_of(files, 50, SendLimits(bundle_entries=3))
        tiny = limited(streamed_part=200, output_batch=BLOCK)
        station = piped(tmp_path_factory.mktemp("spool"), resources=tiny)
        chance.shuffle(blocks := list(blocks_of(content)))
        station.store.open(content.id, TransferInfo())
        for block in blocks:
            station.apply(add(station.store, block), 0.0)
    assert station.output == b"".join(files.values())
    assert [file.name for file in of_kind(station.outcomes, FileDelivered)] == list(files)
    assert of_kind(station.outcomes, ContentDone) == [ContentDone(content.id, delivered=True)]


@pytest.mark.parametrize("sent", [list, as_released])
def test_a_file_goes_out_as_it_comes_and_leaves_no_copy(tmp_path, sent):
    station = piped(tmp_path).feed(sent(but_the_last(file_sender({b"a": DATA}, HOW))))
    assert station.output == DATA[: len(DATA) // BLOCK * BLOCK]
    assert staged(tmp_path) < ROOM


@pytest.mark.parametrize(("sent", "blocks"), [(list, 60), (as_released, 10)])
def test_zeros_go_out_only_when_something_vouches_for_them(tmp_path, sent, blocks):
    data = DATA[: 10 * BLOCK] + bytes(40 * BLOCK) + DATA[: 10 * BLOCK] + bytes(40 * BLOCK)
    station = piped(tmp_path).feed(sent(but_the_last(file_sender({b"a": data}, HOW))))
    assert station.output == data[: blocks * BLOCK]
    station.feed(sent(datagrams_of(file_sender({b"a": data}, HOW))))
    assert station.output == data


def test_a_sparse_file_is_not_taken_for_a_plain_one_when_its_previews_are_lost(tmp_path):
    files, image = sparse(b"a", 5 * MIB, {MIB: DATA}), unpacked(5 * MIB, {MIB: DATA})
    station = piped(tmp_path).feed(as_released(but_the_last(file_sender(files, HOW))))
    assert not station.output
    assert station.feed(but_the_last(file_sender(files, HOW))).output[: 3 * MIB] == image[: 3 * MIB]
    assert station.feed(datagrams_of(file_sender(files, HOW))).output == image


def reading(path, transfer, bad_block=None):
    """The packets of a sender for which one read fails."""
    content = FileContent(scan(name_sources([str(path)])).items, BLOCK, None, lambda *_: None)
    preadv = os.preadv

    def read(fd, buffers, offset):
        if offset // BLOCK == bad_block:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return preadv(fd, buffers, offset)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "preadv", read)
        return datagrams_of(
            FileSender(content, identity(transfer), HOW, Pacing(1e8), SendCounters())
        )


def test_the_output_stops_where_the_sender_could_not_read(tmp_path):
    (path := tmp_path / "a").write_bytes(DATA)
    station = piped(tmp_path / "spool").feed(reading(path, 1, bad_block=7))
    assert station.output == DATA[: 7 * BLOCK]
    assert "ends inside a" in of_kind(station.outcomes, ContentDone)[0].why


def test_a_restarted_sender_does_not_vouch_for_the_first_ones_zeros(tmp_path):
    (path := tmp_path / "a").write_bytes(DATA)
    station = piped(tmp_path / "spool")
    station.feed([each for each in reading(path, 1, 7) if not in_generations(each, range(20, 999))])
    again = reading(path, 2)
    station.feed(again[:2]).feed([each for each in again if not in_generations(each, [9])])
    assert station.output == DATA[: 9 * BLOCK]
    assert station.feed(again).output == DATA


@pytest.mark.parametrize("key", [None, KEY])
def test_the_cross_code_rebuilds_with_blocks_that_have_gone(tmp_path, key):
    who = identity(key=key)
    content = content_of({b"a": DATA}, block_size(HOW, who.form))
    layout = CrossLayout(content.layout.generations, HOW.k, HOW.width, 1, 2, 4, HOW.k)
    cross = CrossEncoder(layout, who.transfer, None)
    sender = FileSender(content, who, HOW, Pacing(1e8), SendCounters(), cross=cross)
    station, most = piped(tmp_path, key=key), 0
    kept = [each for each in datagrams_of(sender) if not in_generations(each, [130, 131])]
    for at in range(0, len(kept), 64):
        most = max(most, staged(station.feed(kept[at : at + 64]).store.root))
    assert len(of_kind(station.settle().outcomes, Rebuilt)) == 2
    assert station.output == DATA
    assert most < len(DATA) / 3


def test_a_stalled_output_holds_the_sender_for_longer_than_its_patience(tmp_path):
    sender = file_sender({b"a": DATA}, HOW, poller=poller(2, patience=1.0))
    slow, quick = (
        piped(tmp_path / str(seed), link=impairment(0.02), seed=seed, feedback=True)
        for seed in (1, 2)
    )
    slow.reading = False

    def wake_at_last(now):
        if now > 5 and not slow.reading:
            assert sender.held_back and staged(tmp_path / "1") <= ROOM * 1.1
            slow.reading = True

    assert run(sender, [slow, quick], each_step=wake_at_last, step=0.01, linger=0) < math.inf
    assert slow.output == quick.output == DATA
    assert sender.poller.succeeded and sender.counters.wire_bytes < 1.3 * len(DATA)


def test_a_receiver_that_dies_holds_up_no_other(tmp_path):
    sender = file_sender({b"a": DATA}, HOW, poller=poller(patience=1.0))
    dead, quick = (piped(tmp_path / str(seed), seed=seed, feedback=True) for seed in (1, 2))
    dead.reading, dead.hears = False, lambda now: now < 1
    assert run(sender, [dead, quick], step=0.01, linger=0) < math.inf
    assert quick.output == DATA and not sender.poller.succeeded


def test_a_sender_without_previews_gets_no_remarks_and_still_fills_no_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(FileSender, "_control_messages", lambda *_: [])
    sender, reports = file_sender({b"a": DATA}, HOW, poller=poller(1)), []
    station, handle = piped(tmp_path, feedback=True), sender.handle_batch
    context = report_context(sender.identity.transfer, b"")

    def note(batch, now):
        reports.extend(open_reports(Batch.of(batch.datagrams()), None, context, FragmentJoiner()))
        handle(batch, now)

    sender.handle_batch, station.reading = note, False

    def wake_at_last(now):
        if now > 2 and not station.reading:
            assert staged(tmp_path) <= ROOM * 1.1
            station.reading = True

    run(sender, [station], each_step=wake_at_last, step=0.01, linger=0)
    assert station.output == DATA and sender.poller.succeeded
    assert {report.limit for report in reports} == {None}


MIXED = {b"a.iso": DATA[:MIB], b"b.img": b"small", b"c.img": DATA[-MIB:], b"d.txt": b"text"}


def selective(root, only, **options):
    return Station(store=DirectoryStore(root, only=Patterns(only)), picky=True, **options)


@pytest.mark.parametrize("make", [piped, selective])
@pytest.mark.parametrize(("only", "taken"), [("*.img", 2), ("none", 0), ("*", 4)])
def test_a_transfer_is_confirmed_only_if_nothing_was_left_out(tmp_path, make, only, taken):
    sender = file_sender(MIXED, HOW, poller=poller(patience=0.5))
    station = make(tmp_path, [only], feedback=True)
    run(sender, [station], step=0.01, linger=0)
    names = [file.name for file in of_kind(station.outcomes, FileDelivered)]
    copies = station.output or b"".join((tmp_path / n.decode()).read_bytes() for n in sorted(names))
    assert len(names) == taken and copies == b"".join(MIXED[name] for name in sorted(names))
    assert len(of_kind(station.outcomes, LeftOut)) == 4 - taken
    [member] = sender.poller.members.values()
    assert (member.done, member.declined, sender.poller.succeeded) == (
        taken == 4,
        taken < 4,
        taken == 4,
    )


@pytest.mark.parametrize("make", [piped, selective])
def test_it_is_no_failure_to_lack_what_is_not_wanted(tmp_path, make):
    sender = file_sender(MIXED, HOW)
    unwanted = sender.content.layout.parts[1].generations[1:]
    kept = [each for each in datagrams_of(sender) if not in_generations(each, unwanted)]
    [done] = of_kind(make(tmp_path, ["*.img"]).feed(kept).settle().outcomes, ContentDone)
    assert done.declined and done.took_some


def test_a_shipment_does_not_wait_for_a_part_that_is_not_wanted(tmp_path):
    content = content_of({b"a.iso": DATA[:MIB], b"b.img": DATA[-MIB:]}, BLOCK)
    content.id = shipment_id(bytes(TOKEN_SIZE), content.id, confirmed=False)
    layout = CrossLayout(content.layout.generations, HOW.k, HOW.width, 1, 1, 1, HOW.k)
    extras = {"series_info": SeriesInfo(1, 1, oldest=1), "cross": CrossEncoder(layout, 7, None)}
    sender = FileSender(content, identity(7), HOW, Pacing(1e8), SendCounters(), **extras)
    datagrams, station = datagrams_of(sender), selective(tmp_path, ["*.img"])
    station.feed([each for each in datagrams[:6] if each[1] != Kind.FILES])
    station.apply(station.store.handle_queue_status(QueueHeard(1, 1, content.id)), 0.0)
    wanted = content.layout.parts[1].generations
    station.feed([each for each in datagrams if in_generations(each, wanted)])
    assert (tmp_path / "b.img").read_bytes() == DATA[-MIB:]


def test_a_receiver_that_declines_does_not_fail_the_others_transfer(tmp_path):
    sender = file_sender({b"a": DATA[:MIB]}, HOW, poller=poller())
    stations = [piped(tmp_path / n, [n], seed=ord(n), feedback=True) for n in "ab"]
    run(sender, stations, step=0.01, linger=0)
    assert (sender.poller.succeeded, sender.poller.confirmed) == (True, 1)


def test_a_restarted_receiver_does_not_confirm_what_it_once_left_out(tmp_path):
    sender = file_sender(MIXED, HOW)
    first = selective(tmp_path, ["*.img", "*.iso"]).feed(datagrams := but_the_last(sender))
    first.store.close()
    second = selective(tmp_path, ["*.img", "*.iso"]).feed(datagrams[:2])
    second.feed(datagrams_of(file_sender(MIXED, HOW)))
    assert [done.delivered for done in of_kind(second.outcomes, ContentDone)] == [False]
