import tracemalloc

import pytest

from fecd.cores import Cores
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size, sample_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.outage import plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import ContentDone
from fecd.storage.stdout.store import StdoutStore
from fecd.wire import compression
from fecd.wire.block import Form
from fecd.wire.compression import compress, expand
from fecd.wire.header import COMPRESSED, HEADER, KIND_MASK, Kind, Malformed
from fecd.wire.packets import finish
from rig.impostor import HONEST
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
    prose,
    run,
)

DATA = prose(900_000) + noise(100_000) + bytes(100_000)
HOW = coding("rlc", 64, 0.35, 320, 4)
OUTAGE = 0.1
FORMS = {"plain": {}, "keyed": {"key": KEY}, "signed": {"key": KEY, "signing_key": HONEST}}

in_each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
to_each_output = pytest.mark.parametrize("piped", [False, True], ids=["directory", "stdout"])


def sender_of(data=DATA, transfer=1, form=None, **options):
    who = identity(transfer, compressed=True, **form or {})
    return file_sender({b"a": data}, HOW, who, **options)


def protected_sender(form, spans=1, **options):
    who, pacing = identity(compressed=True, **form), Pacing(10e6)
    content = content_of({b"a": DATA}, block_size(HOW, who.form))
    packets, exact = sample_pass(content, HOW, who.form)
    layout = plan_outage(content.layout.generations, packets, HOW, pacing, OUTAGE, exact).layout
    cross = CrossEncoder(layout._replace(spans=spans), who.transfer, None)
    return FileSender(content, who, HOW, pacing, SendCounters(), cross=cross, **options)


def station_at(out, piped=False, link=None, key=None, feedback=False, **options):
    store = StdoutStore(out, **options) if piped else DirectoryStore(out, **options)
    station = Station(link, store=store, key=key, single=piped, feedback=feedback)
    station.apply([] if piped else store.recover(), 0.0)
    return station


def output_of(station, out):
    return bytes(station.output) + b"".join(path.read_bytes() for path in out.glob("a"))


def generation_of(packet):
    return HEADER.unpack_from(packet)[7] if packet[1] & KIND_MASK == Kind.FILES else None


def stored_bytes(out):
    return sum(path.stat().st_size for path in out.rglob("*") if path.is_file())


def change_zstd(monkeypatch):
    before = compress(DATA[:10_000])
    monkeypatch.setattr(compression, "_LEVEL", 1)
    assert compress(DATA[:10_000]) != before


@in_each_form
def test_feedback_and_repair_bring_a_file_in_fewer_packets(tmp_path, form):
    station = station_at(tmp_path, False, impairment(0.05, ber=1e-4), form.get("key"), True)
    run(sender := sender_of(form=form, poller=poller(1)), [station])
    assert output_of(station, tmp_path) == DATA
    assert sender.counters.source_bytes == len(DATA) <= station.counters.bytes_decoded
    assert sender.counters.source_packets * HOW.payload < 0.5 * len(DATA)


@in_each_form
@to_each_output
@pytest.mark.slow_except("directory-plain", "stdout-signed")
def test_the_cross_code_rebuilds_with_another_zstd(tmp_path, monkeypatch, form, piped):
    packets = datagrams_of(protected_sender(form))
    change_zstd(monkeypatch)
    station = station_at(tmp_path, piped, key=form.get("key"))
    station.feed([p for p in packets if generation_of(p) not in range(20, 32)]).settle()
    assert output_of(station, tmp_path) == DATA
    assert station.counters.generations_rebuilt == 12
    assert not list(tmp_path.rglob("*.packed"))


@pytest.mark.parametrize("start", [0.0, 0.15, 0.3, 0.45])
@pytest.mark.slow_except("0.15")
def test_the_promised_outage_is_survived(tmp_path, start):
    station = station_at(tmp_path, link=impairment(0.02))
    station.hears = lambda now: not start <= now < start + OUTAGE
    run(protected_sender({}), [station])
    assert output_of(station, tmp_path) == DATA


@pytest.mark.parametrize("copies", ["kept", "spoiled"])
def test_a_restarted_receiver_rebuilds_from_what_it_had_stored(tmp_path, monkeypatch, copies):
    packets = datagrams_of(protected_sender(FORMS["keyed"]))
    station = station_at(tmp_path, key=KEY)
    station.feed([p for p in packets if generation_of(p) not in (3, 4)]).store.close()
    paths = list(tmp_path.rglob("*.packed"))
    assert paths and not output_of(station, tmp_path)
    if copies == "kept":
        change_zstd(monkeypatch)
    for path in paths if copies == "spoiled" else ():
        path.write_bytes(path.read_bytes()[:-1])
    station = station_at(tmp_path, key=KEY, keyring=station.engine._options.keyring)
    assert output_of(station, tmp_path) == DATA


def test_copies_go_once_their_span_is_whole(tmp_path):
    station, most = station_at(tmp_path), 0
    packets = datagrams_of(sender := protected_sender({}, spans=4))
    for at in range(0, len(packets), 64):
        station.feed(packets[at : at + 64])
        most = max(most, len(list(tmp_path.rglob("*.packed"))))
    assert 0 < most < sender.content.layout.generations / 3


def test_copies_give_way_to_the_limit_on_disk(tmp_path):
    station = station_at(tmp_path, quota=(limit := len(DATA) + 50_000))
    packets = datagrams_of(protected_sender({}))
    for at in range(0, len(packets), 64):
        station.feed(packets[at : at + 64])
        assert stored_bytes(tmp_path) <= limit
    assert output_of(station, tmp_path) == DATA


def test_a_transfer_resumes_from_a_sender_with_another_zstd(tmp_path, monkeypatch):
    first = [p for p in datagrams_of(sender_of()) if generation_of(p) not in range(30)]
    station_at(tmp_path).feed(first).store.close()
    change_zstd(monkeypatch)
    second = [p for p in datagrams_of(sender_of(transfer=2)) if (generation_of(p) or 0) < 30]
    assert output_of(station_at(tmp_path).feed(second), tmp_path) == DATA


@pytest.mark.parametrize("change", ["zstd", "file"])
def test_a_block_is_never_sent_in_other_bytes(monkeypatch, change):
    datagrams_of(sender := sender_of(prose(10_000), form=FORMS["keyed"], passes=2))
    sender.rest()
    if change == "zstd":
        change_zstd(monkeypatch)
    else:
        sender.content.parts[0] = b"b" * len(sender.content.parts[0])
    sender.send_again(oldest=1)
    assert set(map(generation_of, datagrams_of(sender))) == {None}
    assert sender.withdrawn == {0}


def test_a_block_that_changes_after_it_was_read_ahead_is_not_sent():
    sender = sender_of(prose(200_000), passes=2)
    while not sender._encoder.compressor.done:
        sender.poll_transmit(max(sender.deadline(), 0))
    sender.rest()
    sender.content.parts[0] = b"b" + sender.content.parts[0][1:].replace(b"a", b"b", 1)
    assert 0 not in map(generation_of, datagrams_of(sender))
    assert sender.withdrawn == {0}


def test_threads_make_the_same_blocks():
    how = coding(k=256, redundancy=0.1)
    content, who = (
        content_of({b"a": DATA * 3}, block_size(how, Form(keyed=True, compressed=True))),
        identity(1, KEY, compressed=True),
    )
    senders = (
        FileSender(content, who, how, Pacing(1e9), SendCounters(), cores=Cores(n)) for n in (0, 3)
    )
    alone, shared = (
        {p[12:20] + p[28:-4] for p in datagrams_of(each) if generation_of(p) is not None}
        for each in senders
    )
    assert alone == shared


@pytest.mark.parametrize("compressed", [False, True])
def test_nobody_can_set_or_clear_the_bit_on_the_way(tmp_path, compressed):
    packets = datagrams_of(
        file_sender({b"a": noise(9000)}, HOW, identity(1, KEY, compressed=compressed))
    )
    drafts = [p[:1] + bytes([p[1] ^ COMPRESSED]) + p[2:] for p in packets]
    station = station_at(tmp_path, key=KEY).feed(finish(drafts, 0).datagrams()).settle()
    assert station.counters.checks_failed and not station.outcomes


@to_each_output
def test_a_block_that_expands_too_far_is_refused_at_once(tmp_path, monkeypatch, piped):
    bomb = compress(bytes(8 << 20))
    monkeypatch.setattr("fecd.engine.send.files.compressor.compress", lambda _: bomb)
    packets = datagrams_of(sender_of(DATA[:100_000]))
    station = station_at(tmp_path, piped).feed([p for p in packets if not generation_of(p)])
    [done] = [each for each in station.outcomes if isinstance(each, ContentDone)]
    assert done.why == "a compressed piece expands past its stated size"
    assert not (output_of(station, tmp_path) or stored_bytes(tmp_path))


def test_expanding_takes_no_more_memory_than_the_stated_size():
    bomb = compress(bytes(64 << 20))
    tracemalloc.start()
    with pytest.raises(Malformed, match="past its stated size"):
        expand(bomb, 100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


@pytest.mark.parametrize(("piped", "limit"), [(False, "quota"), (True, "capacity")])
def test_limits_go_by_the_real_size(tmp_path, piped, limit):
    station = station_at(tmp_path, piped, **{limit: 1 << 20})
    station.feed(datagrams_of(sender_of(b"x" * (2 << 20)))).settle()
    [done] = [each for each in station.outcomes if isinstance(each, ContentDone)]
    assert not (done.delivered or output_of(station, tmp_path) or stored_bytes(tmp_path))


def test_blocks_wait_for_standard_output_as_they_were_sent(tmp_path):
    packets = datagrams_of(sender_of(data := b"x" * (2 << 20)))
    station = station_at(tmp_path, True).feed([p for p in packets if generation_of(p) != 0])
    assert 0 < stored_bytes(tmp_path) < len(data) / 50
    assert station.feed(packets).settle().output == data
