"""A receiver that trusts one signer takes nothing from anyone else, and then still serves it."""

import itertools
import os
from dataclasses import replace

import pytest

from fecd.daemons.keys import fingerprint
from fecd.daemons.receive.wording import describe_caution
from fecd.engine.receive.events import (
    Distrusted,
    Obstacle,
    QueueHeard,
    TransferFailed,
    TransfersMissed,
)
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.heartbeat import Heartbeat
from fecd.engine.send.files.sender import FileSender
from fecd.kernels.batch import Batch
from fecd.storage.directory.publisher import REPLAY
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.keys import write_new_key, write_new_signing_key
from fecd.storage.results import FileDelivered, FileFailed, NotNeeded
from fecd.storage.stdout.store import StdoutStore
from fecd.wire.block import digest_of
from fecd.wire.control import Notice, SeriesInfo, open_reports, report_context
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.header import HEADER, Kind
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.shipment import QueueStatus
from rig.daemons import wait_until
from rig.impostor import (
    HONEST,
    IMPOSTORS,
    STRANGER,
    blocks_in,
    kind_of,
    messages_in,
    packet_of,
    packets_of,
    trusting,
)
from tests import golden
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    noise,
    poller,
    run,
    shipment_of,
    sparse,
    stream_sender,
)

HOW = coding("rlc256", 4, 1.0, 512, 2)
GOOD, EVIL, NEWER = (noise(7000, seed) for seed in range(3))
SERIES, TOKEN = 7, b"shipment"
FAR_AHEAD = 4_000_000_000 * 10**9

impostors = pytest.mark.parametrize("impostor", IMPOSTORS.values(), ids=IMPOSTORS)


@pytest.fixture(params=[None, KEY], ids=["plain", "keyed"])
def key(request):
    return request.param


def who(transfer, key, signer=HONEST):
    """A transfer with a higher id is sent later."""
    return identity(transfer, key, (1_700_000_000 + transfer) * 10**9, signer)


def entries(files):
    return {Entry(EntryType.FILE, 0o644, 0, len(data), name): data for name, data in files.items()}


def shipment(files, sender, token=TOKEN):
    size = block_size(HOW, sender.form)
    return shipment_of(files, size, token, confirmed=False)


def plain(data, sender):
    size = block_size(HOW, sender.form)
    return content_of({b"a": data}, size)


def send(content, sender, series_info=None, *, cross=False):
    layout = CrossLayout(content.layout.generations, HOW.k, HOW.width, 1, 1, 4, 4)
    encoder = CrossEncoder(layout, sender.transfer, None) if cross else None
    setup = sender, HOW, Pacing(100e6), SendCounters()
    return datagrams_of(FileSender(content, *setup, series_info=series_info, cross=encoder))


def transfer(data, sender, **options):
    return send(plain(data, sender), sender, **options)


def start(out, keyring):
    store = DirectoryStore(out, keyring=keyring, asks=True)
    station = Station(store=store, keyring=keyring, feedback=True, started=-100)
    station.apply(store.recover(), 0.0)
    return station


@pytest.fixture(params=["directory", "stdout"])
def station(request, key, tmp_path):
    if request.param == "directory":
        return start(tmp_path, trusting(key, HONEST))
    keyring = trusting(key, HONEST)
    return Station(store=StdoutStore(tmp_path), keyring=keyring, feedback=True, single=True)


def delivered(station):
    """Returns each file's name with what the output has of it now."""
    names = [each.name for each in station.outcomes if isinstance(each, FileDelivered)]
    if isinstance(station.store, StdoutStore):
        return [(name, bytes(station.output)) for name in names]
    return [(name, (station.store.root / name.decode()).read_bytes()) for name in names]


def assert_nothing_delivered(station, key=None, sender=None):
    assert (delivered(station), station.output) == ([], b"")
    assert set(os.listdir(station.store.root)) <= {".fecd"}
    if station.reports:
        context = report_context(sender.transfer, sender.session)
        reports = list(open_reports(Batch.of(station.reports), key, context, FragmentJoiner()))
        assert reports and not any(report.done for report in reports)


def assert_honest_file_arrives(station, key):
    station.feed(transfer(GOOD, who(99, key)), 10).settle(10)
    assert delivered(station)[-1] == (b"a", GOOD)


def assert_named_once(station):
    assert len(station.said(Distrusted)) == station.counters.transfers_untrusted == 1


@impostors
@pytest.mark.parametrize("heard", ["all", "data", "control"])
def test_an_impostors_transfer_is_refused_and_named_once(station, key, impostor, heard):
    packets = golden.shipment(entries({b"a": EVIL}), who(1, key, impostor), 1, how=HOW)
    if heard != "all":
        packets = [p for p in packets if (kind_of(p) == Kind.FILES) == (heard == "data")]
    station.feed(packets).settle().feed(packets, 3).settle(3)
    assert station.reports == []
    assert_nothing_delivered(station)
    assert_named_once(station)
    signer = {None: b"", STRANGER: STRANGER.public}.get(impostor)
    assert station.said(Distrusted)[0].signer == signer
    assert_honest_file_arrives(station, key)


@impostors
@pytest.mark.parametrize("notices_first", [True, False])
def test_what_is_lacking_of_a_refused_transfer_is_no_failure(station, key, impostor, notices_first):
    packets = transfer(EVIL * 3, who(1, key, impostor))
    notices = [p for p in packets if kind_of(p) == Kind.NOTICE]
    scraps = [p for p in packets if kind_of(p) == Kind.FILES and HEADER.unpack_from(p)[8] == 0]
    for some in [notices, scraps] if notices_first else [scraps, notices]:
        station.feed(some)
    station.settle(seconds=5).engine.conclude(5.0)
    station.react(5.0)
    assert_named_once(station)
    assert (station.said(TransferFailed), station.counters.generations_failed) == ([], 0)


@pytest.mark.parametrize("signer", [*IMPOSTORS.values(), HONEST], ids=[*IMPOSTORS, "honest"])
@pytest.mark.parametrize(
    ("theirs", "why"), [(None, Obstacle.NOT_SEALED), (bytes(32), Obstacle.WRONG_KEY)]
)
def test_no_signature_makes_up_for_the_shared_key(signer, theirs, why, tmp_path):
    station = start(tmp_path, trusting(KEY, HONEST))
    station.feed(transfer(EVIL, who(1, theirs, signer))).settle()
    assert_nothing_delivered(station)
    assert why in station.events and station.counters.transfers_ignored == 1
    assert_honest_file_arrives(station, KEY)


def test_a_refused_transfer_without_a_label_is_named_by_its_id():
    _, text = describe_caution(Distrusted(1, b"", Notice(Kind.FILES)))
    assert text.startswith("refused transfer 00000001: ")


@pytest.mark.parametrize("kind", [Kind.BYTES, Kind.DATAGRAMS])
def test_a_stream_is_refused(station, key, kind):
    sender = stream_sender(kind, HOW, who(1, key, None))
    if kind == Kind.BYTES:
        sender.handle_bytes(EVIL, 0)
    else:
        sender.handle_datagrams(Batch.of([EVIL]), 0)
    sender.handle_end(0)
    station.feed(datagrams_of(sender)).settle()
    assert station.pieces == []
    assert_named_once(station)
    assert_honest_file_arrives(station, key)


def _with_data(block, data, *, digest):
    head = block.head._replace(digest=digest_of(data)) if digest else block.head
    return block._replace(head=head, data=data)


def _renamed(blocks, *, digest):
    """The manifest ends the last block, and the file's name ends the manifest."""
    data = bytes(blocks[-1].data)
    assert data.endswith(b"a")
    return [*blocks[:-1], _with_data(blocks[-1], data[:-1] + b"b", digest=digest)]


def _swapped(blocks, *, heads):
    first, second, *rest = blocks
    if heads:
        moved = [(first, 1), (second, 0)]
        return [b._replace(head=b.head._replace(generation=n)) for b, n in moved] + rest
    return [first._replace(data=second.data), second._replace(data=first.data), *rest]


CHANGES = {
    "another name": lambda blocks: _renamed(blocks, digest=False),
    "another name and digest": lambda blocks: _renamed(blocks, digest=True),
    "bodies in another order": lambda blocks: _swapped(blocks, heads=False),
    "blocks in another order": lambda blocks: _swapped(blocks, heads=True),
    "another body": lambda blocks: [
        _with_data(each, EVIL[: len(each.data)], digest=False) for each in blocks
    ],
    "another body and digest": lambda blocks: [
        _with_data(each, EVIL[: len(each.data)], digest=True) for each in blocks
    ],
    "another content": lambda blocks: [
        each._replace(head=each.head._replace(content=bytes(16))) for each in blocks
    ],
    "each other's proofs": lambda blocks: [
        each._replace(proof=blocks[at - 1].proof) for at, each in enumerate(blocks)
    ],
}


def framed(blocks, sender):
    return [packet for block in blocks for packet in packets_of(block, sender, HOW.payload)]


def test_signed_blocks_that_are_sealed_again_as_they_were_are_delivered(station, key):
    """So what the next tests refuse is refused for the change alone."""
    sender = who(1, key)
    packets = transfer(GOOD, sender)
    control = [packet_of(sender, k, n, rest) for k, n, *rest in messages_in(packets, sender)]
    station.feed(control[:1]).feed(framed(blocks_in(packets, sender), sender) + control).settle()
    assert delivered(station) == [(b"a", GOOD)]
    assert station.counters.packets_refused == station.counters.checks_failed == 0


@pytest.mark.parametrize("change", CHANGES)
def test_signed_blocks_cannot_be_changed(station, key, change):
    sender = who(1, key)
    blocks = blocks_in(transfer(GOOD, sender), sender)
    station.feed(framed(CHANGES[change](blocks), sender)).settle()
    assert_nothing_delivered(station)
    assert station.counters.checks_failed
    assert_honest_file_arrives(station, key)


def test_signed_blocks_cannot_go_under_other_headers(station, key):
    sender = who(1, key)
    blocks = blocks_in(transfer(GOOD, sender), sender)
    for at, block in enumerate(blocks):
        station.feed(packets_of(block, sender, HOW.payload, (at + 1) % len(blocks)))
    assert_nothing_delivered(station.settle())
    assert station.counters.checks_failed == len(blocks)
    assert_honest_file_arrives(station, key)


@pytest.mark.parametrize("field", ["transfer", "session"])
def test_a_signed_transfer_cannot_get_another_id_or_time(station, key, field):
    sender = who(1, key)
    packets = transfer(EVIL, sender)
    other = replace(sender, **{field: getattr(who(200, key), field)})
    control = [packet_of(other, k, n, rest) for k, n, *rest in messages_in(packets, sender)]
    station.feed(framed(blocks_in(packets, sender), other) + control).settle()
    assert_nothing_delivered(station)
    assert_named_once(station)
    assert_honest_file_arrives(station, key)


def test_no_control_message_can_be_changed_or_moved(key, tmp_path):
    sender, station = who(1, key), start(tmp_path, trusting(key, HONEST))
    packets = golden.shipment(golden.SHIPPED, sender, how=HOW)
    messages = {kind: rest for kind, *rest in messages_in(packets, sender)}
    assert len(messages) == 5
    station.feed(packets[:1])
    station.reports.clear()
    forged = []
    for kind, (counter, message, proof) in messages.items():
        forged += [packet_of(sender, kind, counter + 1, [message, proof])]
        forged += [packet_of(sender, kind, counter, [message])]
        forged += [
            packet_of(sender, other, counter, [message, proof])
            for other in messages.keys() - {kind}
        ]
        for at in range(len(message)):
            changed = message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :]
            forged.append(packet_of(sender, kind, counter, [changed, proof]))
    station.feed(forged)
    assert (station.counters.packets_refused, station.reports) == (len(forged), [])


@pytest.mark.parametrize("restart", [False, True])
def test_a_replay_does_not_bring_back_an_older_version(key, restart, tmp_path):
    old, station = transfer(EVIL, who(1, key)), start(tmp_path, trusting(key, HONEST))
    station.feed(old * restart).feed(transfer(NEWER, who(2, key))).settle()
    if restart:
        station.store.close()
        station = start(tmp_path, trusting(key, HONEST, STRANGER))
    station.feed(old, 3).settle(3)
    assert (tmp_path / "a").read_bytes() == NEWER
    assert [REPLAY in each for each in station.outcomes if isinstance(each, FileFailed)] == [True]
    assert_honest_file_arrives(station, key)


@impostors
def test_forged_series_infos_and_queue_statuses_change_nothing(key, impostor, tmp_path):
    """The honest shipment has to wait for an earlier one, which the forgeries say is gone."""
    sender, station = who(1, key), start(tmp_path, trusting(key, HONEST))
    station.feed(golden.shipment(entries({b"a": NEWER}), sender, how=HOW))
    false, gone = who(1, key, impostor), SeriesInfo(golden.SERIES, 50, oldest=50, age_ms=1)
    for kind, message in {Kind.SERIES_INFO: gone, Kind.QUEUE_STATUS: QueueStatus(50)}.items():
        raw = message.pack()
        proof = false.sealer().prove(impostor, kind, [(999, raw)]) if impostor else []
        station.feed([packet_of(false, kind, 999, [raw, *proof])])
    heartbeat = Heartbeat(who(2, key, impostor), coding(), Pacing(1e6), SendCounters())
    heartbeat.announce(gone)
    station.feed(heartbeat.poll_transmit(0).datagrams()).settle(seconds=4)
    assert_nothing_delivered(station, key, sender)
    assert (station.counters.packets_refused, station.said(TransfersMissed)) == (3, [])
    assert_honest_file_arrives(station, key)


@impostors
@pytest.mark.parametrize("kinds", ["data", "cross", "control"])
@pytest.mark.parametrize("when", ["before", "among"])
def test_packets_mixed_into_an_honest_transfer_bring_no_wrong_byte(
    station, key, impostor, kinds, when
):
    """The honest transfer has a block to rebuild. Only rows marked as signed can spoil it."""
    sender, false = who(1, key), who(1, key, impostor)
    packets = transfer(GOOD, sender, cross=True)
    honest = [p for p in packets if (kind_of(p), HEADER.unpack_from(p)[7]) != (Kind.FILES, 1)]
    (evil := plain(EVIL, false)).id = plain(GOOD, sender).id
    names = {Kind.FILES: "data", Kind.CROSS: "cross"}
    forged = [p for p in send(evil, false, cross=True) if names.get(kind_of(p), "control") == kinds]
    if when == "before":
        station.feed(forged).feed(honest)
    for pair in zip(honest, itertools.cycle(forged)) if when == "among" else ():
        station.feed(pair[:1]).feed(pair[1:])
    station.settle()
    assert GOOD.startswith(station.output)
    assert delivered(station) in ([], [(b"a", GOOD)])
    if impostor is None or kinds == "control":
        assert delivered(station) and station.counters.generations_rebuilt == 1
    assert_honest_file_arrives(station, key)


def test_a_later_pass_makes_up_for_one_that_was_spoiled(station, key):
    """The forged rows are too few to decode, so they wait in memory and on disk for honest ones."""
    sender = who(1, key)
    honest = datagrams_of(file_sender({b"a": GOOD}, HOW, sender, passes=3))
    forged = transfer(EVIL, who(1, key, STRANGER))
    station.feed(honest[:2])
    station.feed([p for p in forged if kind_of(p) == Kind.FILES and HEADER.unpack_from(p)[8] < 2])
    station.settle().feed(honest[2:], 3).settle(3)
    assert station.counters.checks_failed and delivered(station) == [(b"a", GOOD)]


def test_a_refused_transfer_is_no_forgery_once_a_reload_trusts_its_signer(key, tmp_path):
    station, sender = start(tmp_path, trusting(key, HONEST)), who(1, key, STRANGER)
    packets = transfer(GOOD, sender)
    station.feed(packets).settle()
    [refusal] = station.said(Distrusted)
    assert fingerprint(STRANGER.public) in describe_caution(refusal)[1]
    assert not station.engine.file_transfers()
    station.engine.handle_keyring(trusting(key, HONEST, STRANGER), 3.0)
    station.feed([p for p in packets if kind_of(p) == Kind.NOTICE][:1], 3)
    assert station.engine.has_ignored
    station.feed(packets, 3).settle(3)
    assert delivered(station) == [(b"a", GOOD)] and Obstacle.FORGED not in station.events
    assert station.counters.transfers_ignored == 1 and not station.engine.has_ignored


@pytest.fixture(params=["reload", "restart"])
def narrow(request, key):
    """Gives a function after which a station's receiver trusts only the honest signer."""

    def change(station):
        if request.param == "restart":
            station.store.close()
            return start(station.store.root, trusting(key, HONEST))
        station.engine.handle_keyring(trusting(key, HONEST), 0.0)
        station.react(0.0)
        station.apply(station.store.close_untrusted(), 0.0)
        station.outcomes.clear()
        return station

    return change


@pytest.fixture(params=["no trust", "dropped signer"])
def earlier(request, key, tmp_path):
    """Gives a station that still accepts the impostor, and the impostor's identity."""
    signers = [HONEST, STRANGER] * (request.param == "dropped signer")
    return start(tmp_path, trusting(key, *signers)), who(1, key, STRANGER if signers else None)


def like(honest, files, token=TOKEN):
    """Returns other files in the layout of an honest shipment, and under the ids of its parts."""
    evil = shipment_of(files, honest.layout.parts[0].block_size, token, confirmed=False)
    evil.part_ids = honest.part_ids
    return evil


def send_in_size(content, sender, series_info):
    """An unsigned transfer has room for more, so its packets shrink to give the same blocks."""
    spare = block_size(HOW, sender.form)
    spare -= content.layout.parts[0].block_size
    how = coding("rlc256", 4, 1.0, 512 - spare // 4, 2)
    setup = sender, how, Pacing(100e6), SendCounters()
    return datagrams_of(FileSender(content, *setup, series_info=series_info))


def two_parts(data):
    return entries({b"a": data}) | sparse(b"image", 1 << 20, {0: data})


@pytest.mark.parametrize("copied", ["content id", "token", "part ids"])
@pytest.mark.parametrize("lacking", ["nothing", "a block", "its turn"])
def test_what_an_impostor_left_under_honest_ids_is_not_believed(
    earlier, narrow, key, copied, lacking, tmp_path
):
    (station, false), sender = earlier, who(2, key)
    honest = shipment(two_parts(GOOD), sender)
    evil = like(honest, two_parts(EVIL), b"another!" if copied == "part ids" else TOKEN)
    evil.id = honest.id if copied == "content id" else evil.id
    packets = send_in_size(evil, false, SeriesInfo(SERIES, 1 + (lacking == "its turn"), oldest=1))
    absent = (Kind.FILES, evil.layout.generations - 1) if lacking == "a block" else None
    station.feed([p for p in packets if (kind_of(p), HEADER.unpack_from(p)[7]) != absent])
    assert bool(delivered(station)) == (lacking != "its turn")
    station = narrow(station)
    station.apply(station.store.flush(), 0.0)
    assert delivered(station) == []
    station.feed(send(honest, sender, SeriesInfo(SERIES, 1, oldest=1)), 1).settle(1)
    assert delivered(station) == [(b"a", GOOD), (b"image", GOOD.ljust(1 << 20, b"\0"))]


def test_an_impostors_blocks_are_asked_for_again_once_they_prove_wrong(earlier, narrow, key):
    (station, false), sender = earlier, who(2, key)
    honest = shipment(entries({b"a": GOOD}), sender)
    packets = send_in_size(like(honest, entries({b"a": EVIL}), b"another!"), false, None)
    station = narrow(station.feed([p for p in packets if kind_of(p) or HEADER.unpack_from(p)[7]]))
    setup = sender, HOW, Pacing(1e6), SendCounters()
    polling = FileSender(honest, *setup, 1, poller(1, cap=1e6), SeriesInfo(SERIES, 1, oldest=1))
    run(polling, [station], seconds=10, step=0.01, linger=0)
    assert any(isinstance(each, NotNeeded) and each.generations for each in station.outcomes)
    assert polling.poller.confirmed and delivered(station) == [(b"a", GOOD)]


def test_an_impostors_numbers_do_not_upset_the_order_of_an_honest_series(earlier, narrow, key):
    station, false = earlier
    evil = shipment(entries({b"x": EVIL}), false, b"another!")
    station.feed(send(evil, false, SeriesInfo(SERIES, 1, oldest=1)))
    station.apply(station.store.handle_queue_status(QueueHeard(SERIES, 50, b"")), 0.0)
    station = narrow(station)
    for number in (2, 1):
        sender = who(10 + number, key)
        content = shipment(entries({b"%d" % number: GOOD}), sender, b"token %2d" % number)
        station.feed(send(content, sender, SeriesInfo(SERIES, number, oldest=1)))
    assert delivered(station) == [(b"1", GOOD), (b"2", GOOD)]


def test_a_shipment_is_delivered_once_when_its_sender_changes_to_another_trusted_key(key, tmp_path):
    station = start(tmp_path, trusting(key, HONEST, STRANGER))
    for sender in who(1, key, STRANGER), who(2, key):
        content = shipment(entries({b"a": GOOD}), sender)
        station.feed(send(content, sender, SeriesInfo(SERIES, 1, oldest=1)))
    assert delivered(station) == [(b"a", GOOD)]


def test_an_impostors_time_far_ahead_bars_no_honest_file(earlier, narrow, key, tmp_path):
    station, false = earlier
    station.feed(transfer(EVIL, identity(1, key, FAR_AHEAD, false.signing_key)))
    assert delivered(station) == [(b"a", EVIL)]
    station = narrow(station)
    assert_honest_file_arrives(station, key)
    station.feed(transfer(EVIL, who(50, key)), 20).settle(20)
    assert (tmp_path / "a").read_bytes() == GOOD


def test_the_real_receiver_runs_no_hook_and_confirms_nothing_for_an_impostor(rig, tmp_path):
    for name in ("honest", "stranger"):
        write_new_signing_key(tmp_path / name)
    write_new_key(tmp_path / "key")
    shared, source, hooked = f"--key-file={tmp_path}/key", tmp_path / "a", tmp_path / "hooked"
    hooked.mkdir()
    flags = (f"--trust={tmp_path}/honest.pub", "--feedback", f"--exec=cp -t {hooked}")
    receiver = rig.receive(tmp_path / "out", shared, *flags)
    source.write_bytes(EVIL)
    impostors = [
        rig.send(source, receiver, shared, "--receivers=1", "--patience=200ms", *signing)
        for signing in ([], [f"--sign-key={tmp_path}/stranger"])
    ]
    assert [each.wait() for each in impostors] == [1, 1]
    for each, hint in zip(impostors, ("a sender without --sign-key", "signing key"), strict=True):
        assert f"a receiver with --trust does not answer {hint}" in each.stderr
    assert not list(tmp_path.glob("*/a"))
    source.write_bytes(GOOD)
    honest = rig.send(source, receiver, shared, "--receivers=1", f"--sign-key={tmp_path}/honest")
    assert honest.wait() == 0
    wait_until(lambda: [path.read_bytes() for path in hooked.iterdir()] == [GOOD])
    assert receiver.stop() == 1
    assert [each["signer_name"] for each in receiver.events("file")] == ["honest"]
    assert receiver.summary["transfers_untrusted"] == 2
    for why in ("it is not signed", "which no --trust file has"):
        assert receiver.stderr.count(why) == 1
