"""Small packets, small files, slow links, and packets that are a few bytes off their length."""

import math
import random

import pytest

from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.engine.receive.events import OfferHeard, ReportReady, StreamPiece
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.engine.send import defaults
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size, check_room
from fecd.engine.send.files.call_channel import CallChannel
from fecd.engine.send.files.fitting import fit_coding, fit_limits
from fecd.engine.send.files.heartbeat import Heartbeat
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.engine.send.streams.bursts import BurstFitter
from fecd.errors import UsageError
from fecd.kernels.batch import Batch
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.block import Form
from fecd.wire.compression import expand
from fecd.wire.control import SeriesInfo
from fecd.wire.fragments import FragmentJoiner, split
from fecd.wire.header import HEADER_SIZE, KIND_MASK, Header, Kind
from fecd.wire.keyring import Keyring
from fecd.wire.lengths import SLACK
from fecd.wire.mirror import Offer
from fecd.wire.packets import Packet, finish, inspect, payload_of
from fecd.wire.roll_call import PLACES, RollCall
from rig.impostor import HONEST
from tests import live
from tests.pair import (
    KEY,
    Station,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    poller,
    prose,
    run,
    stream_sender,
)

LONG_NAME = b"n" * 150
FORMS = {
    "plain": {},
    "keyed": {"key": KEY},
    "signed": {"signing_key": HONEST},
    "all": {"key": KEY, "signing_key": HONEST, "compressed": True},
}


def link_coding(size=defaults.DEFAULT_PACKET, k=None, redundancy=None, inner=0.0):
    return Coding.from_defaults(defaults.FILES, "rlc", k, redundancy, size, inner=inner)


def fitted_sender(size, how=None, who=None, polls=None):
    how, who = how or link_coding(), who or identity()
    block = block_size(how, who.form)
    content = content_of({b"readings.csv": noise(size)}, block)
    how = fit_coding(how, content.layout, who, Pacing(100e6), polled=polls is not None)
    limits = fit_limits(DEFAULT_LIMITS, content.layout)
    return FileSender(content, who, how, Pacing(100e6), SendCounters(), poller=polls, limits=limits)


def is_data(packet):
    return packet[0] != 0xF1 or packet[1] & KIND_MASK < Kind.NOTICE


@pytest.mark.parametrize(("size", "inner"), [(160, 0), (196, 0), (196, 0.1), (300, 0)])
@pytest.mark.parametrize("form", FORMS)
def test_a_transfer_with_feedback_keeps_to_the_packet_size_both_ways(size, inner, form, tmp_path):
    who, data = identity(**FORMS[form]), prose(30_000)
    how = link_coding(size, k=8, redundancy=0, inner=inner)
    sender = file_sender({LONG_NAME: data}, how, who, poller=poller(expected=1))
    store = DirectoryStore(tmp_path, keyring=Keyring.of(who.key))
    station = Station(impairment(0.1), feedback=True, key=who.key, store=store)
    sizes, transmit, answer = [], sender.poll_transmit, sender.handle_batch

    def measure(batch):
        sizes.extend(batch.sizes.tolist() if batch else [])
        return batch

    sender.poll_transmit = lambda now: measure(transmit(now))
    sender.handle_batch = lambda batch, now: answer(measure(batch), now)
    assert run(sender, [station], linger=0) < math.inf
    assert sender.poller.confirmed == 1 and max(sizes) == size
    assert (tmp_path / LONG_NAME.decode()).read_bytes() == data


@pytest.mark.parametrize("form", FORMS)
def test_offers_answers_and_signs_of_life_fit_the_smallest_packet(form):
    who, how = identity(**FORMS[form]), link_coding(160)
    channel = CallChannel(who, how, SendCounters())
    offer = Offer(b"tree", bytes(32), 1, 2, 3, acknowledged=(bytes(8),) * 7)
    call = channel.pack(RollCall(0, PLACES - 1, (), offer), 5, Pacing(1e6), 0.0).datagrams()
    heartbeat = Heartbeat(who, how, Pacing(1e6), SendCounters())
    heartbeat.announce(SeriesInfo(1, 1, oldest=1))
    beats = heartbeat.poll_transmit(0).datagrams()
    me = ReceiverIdentity(bytes(8), b"h" * 80, random.Random(1))
    engine = Receiver(ReceiverOptions(identity=me, keyring=Keyring.of(who.key), rebuilds=True))
    engine.handle_batch(Batch.of([*reversed(call), *beats]), 0.0)
    answers = [event.packet for event in engine.events if isinstance(event, ReportReady)]
    assert max(map(len, call + beats + answers)) <= 160
    assert [event.offer for event in engine.events if isinstance(event, OfferHeard)] == [offer]
    assert [report.name for report in channel.sort_out(Batch.of(answers))[0]] == [me.name]
    assert len(engine.events) == 2 + len(answers) and not engine.counters.packets_refused


@pytest.mark.parametrize("window", [False, True])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_keyed_stream_fits_the_smallest_packet(window, compressed):
    who, data = identity(key=KEY, compressed=compressed), prose(5000)
    if window:
        sender = live.window_sender(Kind.BYTES, "rlc", 0.5, packet_size=160, who=who)
    else:
        sender = stream_sender(Kind.BYTES, link_coding(160), who)
    sender.handle_bytes(data, 0)
    sender.handle_end(0)
    packets = datagrams_of(sender)
    del packets[7]
    assert max(map(len, packets)) <= 160
    station = Station(key=KEY).feed(packets).settle()
    expanded = [expand(one.packed, one.size) for one in station.said(StreamPiece)]
    assert b"".join([*station.pieces, *expanded]) == data


def test_what_cannot_fit_is_refused_with_the_size_that_would():
    with pytest.raises(UsageError, match="raise the packet size to 179"):
        link_coding(160, inner=0.1)
    assert link_coding(179, inner=0.1).packet_size == 160
    with pytest.raises(UsageError, match="generations must have at least 2"):
        check_room(link_coding(160, k=1), Form(keyed=True))


def fragments_of(payload):
    batch = finish(split(Header(Kind.REPORT, 1).draft(payload), 160), 0)
    packets = map(Packet._make, inspect(batch, repair=True)[0].tolist())
    return [(packet, payload_of(batch.data, packet)) for packet in packets]


def test_the_fragments_of_two_hosts_with_the_same_header_do_not_mix():
    payloads, fragments = [noise(1200, 1), noise(1200, 2)], FragmentJoiner()
    mixed = [*fragments_of(payloads[0]), *fragments_of(payloads[1])]
    random.Random(1).shuffle(mixed)
    wholes = filter(None, [fragments.add(*each) for each in mixed])
    assert sorted(payload for _, payload in wholes) == sorted(payloads)


def test_incomplete_messages_give_way_to_newer_ones():
    fragments, messages = FragmentJoiner(), [fragments_of(noise(200, seed)) for seed in range(300)]
    assert not any(fragments.add(*first) for first, _ in messages)
    assert fragments.add(*messages[-1][1]) and not fragments.add(*messages[0][1])


@pytest.mark.parametrize(("size", "most"), [(20, 5000), (2048, 12_000)])
@pytest.mark.parametrize("key", [None, KEY])
def test_a_small_file_costs_little(size, most, key):
    sender = fitted_sender(size, who=identity(key=key))
    assert Station(key=key).feed(datagrams_of(sender)).has(sender)
    assert sender.counters.wire_bytes <= most


@pytest.mark.parametrize("size", [20, 2000])
@pytest.mark.slow_except("2000")
def test_a_small_file_survives_a_tenth_of_its_packets_being_lost(size):
    for seed in range(300):
        sender, chance = fitted_sender(size, who=identity(seed)), random.Random(seed)
        kept = [packet for packet in datagrams_of(sender) if chance.random() >= 0.1]
        assert Station(seed=seed).feed(kept).has(sender)


@pytest.mark.parametrize("how", [link_coding(), link_coding(196, 32), link_coding(400, inner=0.2)])
@pytest.mark.parametrize("form", FORMS)
def test_fitting_never_costs_more_or_lengthens_a_packet(how, form):
    who = identity(**FORMS[form])
    for size in (0, 130, 700, 3000, 20_000, 300_000):
        fitted = fitted_sender(size, how, who)
        plain = file_sender({b"readings.csv": noise(size)}, how, who)
        packets, _ = datagrams_of(fitted), datagrams_of(plain)
        assert fitted.content.id == plain.content.id and max(map(len, packets)) <= how.wire_size
        assert fitted.counters.wire_bytes <= plain.counters.wire_bytes
        assert Station(key=who.key).feed(packets).has(fitted)


def test_a_file_that_would_gain_little_keeps_all_its_protection():
    assert fitted_sender(50_000).coding == link_coding()


def test_with_feedback_a_small_file_only_loses_its_padding():
    sender = fitted_sender(2000, polls=poller(expected=1))
    run(sender, [Station(feedback=True)], linger=0)
    assert (sender.counters.source_packets, sender.counters.repair_packets) == (2, 0)
    assert sender.poller.confirmed and sender.counters.wire_bytes < 4000


def test_a_radios_file_costs_little_more_than_its_redundancy():
    sender = fitted_sender(20_000, link_coding(512, k=32, redundancy=0.15))
    assert sum(len(packet) for packet in datagrams_of(sender) if not is_data(packet)) < 1200
    assert sender.counters.repair_packets == 10


@pytest.mark.parametrize("form", [{}, {"key": KEY}, {"compressed": True}])
def test_a_short_stream_costs_about_what_a_file_does(form):
    who, data = identity(**form), noise(5000)
    how = Coding.from_defaults(defaults.BYTES, "rlc", None, None, defaults.DEFAULT_PACKET)
    file, stream = fitted_sender(5000, who=who), stream_sender(Kind.BYTES, how, who)
    stream.handle_bytes(data, 0)
    stream.handle_end(0)
    packets, _ = datagrams_of(stream), datagrams_of(file)
    assert stream.counters.wire_bytes < 1.35 * file.counters.wire_bytes
    del packets[5::10]
    station = Station(key=who.key).feed(packets).settle()
    expanded = [expand(one.packed, one.size) for one in station.said(StreamPiece)]
    assert b"".join([*station.pieces, *expanded]) == data


@pytest.mark.parametrize(("gap", "backlog"), [(0.01, False), (1.0, True)])
def test_a_stream_goes_in_full_packets_from_when_it_proves_long_until_it_pauses(gap, backlog):
    fitter = BurstFitter(link_coding(), Pacing(1e6), framing=60, flush=0.1)
    sizes = [fitter.piece_size(4096, gap * write, backlog=backlog) for write in range(20)]
    assert sizes == sorted(sizes) and sizes[0] < 500 and sizes[10] == 1436 - 60
    assert fitter.piece_size(4096, 100.0, backlog=False) == sizes[0]
    assert fitter.piece_size(65536, 200.0, backlog=False) == 1436 - 60


def test_an_idle_stream_that_is_cut_short_says_so_at_once_on_a_slow_link():
    sender = stream_sender(Kind.BYTES, rate=800)
    assert sender.poll_transmit(0) and sender.deadline() > 30
    sender.handle_end(5, whole=False)
    assert sender.poll_transmit(5)


def through_a_modem(sender):
    """Returns what a sender gives a link that takes 120 bytes a second, and makes it wait."""
    now, packets = 0.0, []
    while not sender.finished:
        sent = batch.datagrams() if (batch := sender.poll_transmit(now)) else []
        packets += sent
        now = max(now + sum(map(len, sent)) / 120 + 1e-6, sender.deadline())
    return packets


@pytest.mark.parametrize("source", ["files", "generations", "window"])
def test_notices_keep_to_their_share_of_a_link_that_is_far_slower_than_the_rate(source):
    data, how = noise(60_000), link_coding(256, k=32)
    if source == "files":
        sender = file_sender({b"a": data}, how, rate=1e5)
    else:
        window = live.window_sender(Kind.BYTES, "rlc", 0.2, packet_size=256)
        sender = window if source == "window" else stream_sender(Kind.BYTES, how)
        sender.limit_rate(1e5)
        sender.handle_bytes(data, 0)
        sender.handle_end(0)
    packets = through_a_modem(sender)
    notices = [at for at, packet in enumerate(packets) if not is_data(packet)]
    assert sum(len(packets[at]) for at in notices) < 0.05 * sum(map(len, packets))
    assert any(len(packets) / 4 < at < len(packets) * 3 / 4 for at in notices)


def off_length(packets, seed=0):
    chance = random.Random(seed)
    changes = (chance.choice([-1, 1]) * chance.randint(1, SLACK) for _ in packets)
    return [(p + b"?" * SLACK)[: len(p) + n] for p, n in zip(packets, changes, strict=True)]


def test_the_inner_code_mends_packets_of_every_kind_that_are_a_few_bytes_off():
    sender = file_sender({b"a": noise(20_000)}, link_coding(256, 32, 0, inner=0.1))
    station = Station().feed(off_length(datagrams_of(sender)))
    assert station.has(sender) and station.counters.packets_invalid == 0
    assert station.engine.file_transfers()[sender.identity.transfer].ended


@pytest.mark.parametrize("inner", [0, 0.05])
@pytest.mark.parametrize("added", [b"", b"?"])
def test_one_dropped_or_added_byte_is_found_anywhere_after_the_header(inner, added):
    sender = file_sender({b"a": noise(55_000)}, link_coding(256, redundancy=0, inner=inner))
    packets = datagrams_of(sender)
    for at, packet in enumerate(packets):
        place = len(packet) - 1 - at % (len(packet) - HEADER_SIZE - bool(inner))
        packets[at] = packet[:place] + added + packet[place + (not added) :]
    station = Station().feed(packets)
    counters = station.counters
    assert station.has(sender) and counters.packets_invalid == counters.packets_intact == 0
    assert counters.packets_repaired == sender.counters.source_packets
    assert not Station(mode="off").feed(packets).settle().blocks


def test_repair_mends_packets_that_were_cut_short_and_have_wrong_bits():
    sender = file_sender({b"a": noise(7000)}, link_coding(256, 32, 0.5))
    packets = [bytearray(packet) for packet in datagrams_of(sender) if is_data(packet)]
    for at, packet in enumerate(packets):
        packet[HEADER_SIZE + at] ^= 1
        packet[:] = packet[:-3] if at % 16 == 0 else packet + b"???"
    station = Station().feed(packets).settle()
    assert station.has(sender) and station.counters.packets_invalid == 0


def test_a_packet_that_is_further_off_stays_invalid():
    packet = next(filter(is_data, datagrams_of(file_sender({b"a": b"a"}))))
    station = Station().feed([packet[: -SLACK - 1], packet + bytes(SLACK + 1), packet[:30]])
    assert station.counters.packets_invalid == 3


def test_the_answer_to_a_lengthened_poll_goes_to_where_that_came_from():
    poll = file_sender({b"a": b"a"}, poller=poller(expected=1)).poll_transmit(0).datagrams()[0]
    engine = Station(feedback=True).engine
    data = Batch.of([bytes(500), poll + b"??"])
    engine.handle_batch(data.part(1), 0.0)
    [report] = [event for event in engine.events if isinstance(event, ReportReady)]
    assert report.notice_at == 500 + HEADER_SIZE
