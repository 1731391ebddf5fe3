"""One-way transfers through outages, on the in-memory pair with a real store."""

import contextlib
import math

import numpy as np
import pytest

from fecd.engine.receive.events import TransferFailed
from fecd.engine.send import defaults
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files import cross_encoder, outage
from fecd.engine.send.files.block_encoder import block_size, packets_in_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.outage import cross_packets, plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.fs.scratch import ScratchFile
from fecd.storage.results import FileDelivered, Rebuilt
from fecd.wire import manifest
from fecd.wire.block import Form
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.header import HEADER, SEALED, Kind
from fecd.wire.keyring import Keyring
from rig import disks
from rig.waiting import next_tick
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    identity,
    impairment,
    noise,
    run,
)

RATE = 10e6
SECONDS = 0.1
"""Takes about 420 of the 3,500 packets of ONE_FILE."""
ONE_FILE = {b"a": noise(550_000)}
USUAL = Coding.from_defaults(defaults.FILES, "rlc", None, None, 1436)


def sender_of(files=ONE_FILE, code="rlc", key=None, seconds=SECONDS, passes=1, scratch=None):
    how, who, pacing = coding(code, 64, 0.35, 256, 4), identity(key=key), Pacing(RATE)
    content = content_of(files, block_size(how, Form(keyed=key is not None)))
    packets = packets_in_pass(content.layout, how, Form(keyed=key is not None))
    plan = plan_outage(content.layout.generations, packets, how, pacing, seconds)
    cross = plan.layout and CrossEncoder(plan.layout, who.transfer, scratch)
    passes = max(passes, 1 + bool(plan.pause))
    setup = who, how, pacing, SendCounters(), passes
    return FileSender(content, *setup, cross=cross, pause=plan.pause)


def station_at(out, *outages, key=None, loss=0.02, **others):
    out.mkdir(exist_ok=True)
    link = impairment(loss, ber=others.pop("ber", 0.0))
    station = Station(link, store=DirectoryStore(out, keyring=Keyring.of(key)), key=key, **others)
    station.hears = lambda now: not any(start <= now < start + long for start, long in outages)
    return station


def files_in(out):
    return {path.name.encode(): path.read_bytes() for path in out.iterdir() if path.is_file()}


def assert_rebuilt(station, out, files=ONE_FILE):
    assert files_in(out) == files
    assert station.counters.generations_rebuilt > 0
    assert (station.counters.generations_failed, station.said(TransferFailed)) == (0, [])
    assert not (out / ".fecd").exists() or not list(out.glob(".fecd/v1/*/*"))


@pytest.mark.parametrize(
    ("code", "key", "outages"),
    [
        ("rlc", None, [(0, SECONDS)]),
        ("rlc", KEY, [(0.3, SECONDS)]),
        ("rlc256", None, [(0.1, SECONDS / 2), (0.5, SECONDS / 2)]),
        ("rlc256", KEY, [(0.76, SECONDS)]),
        ("rm", None, [(0.2, SECONDS / 2), (0.9, SECONDS / 2)]),
    ],
)
def test_outages_that_add_up_to_the_promise_are_survived(tmp_path, code, key, outages):
    station = station_at(tmp_path, *outages, key=key)
    run(sender_of(code=code, key=key), [station])
    assert_rebuilt(station, tmp_path)


def test_a_longer_outage_is_a_failure_that_is_said_once(tmp_path):
    station = station_at(tmp_path, (0.2, 3 * SECONDS))
    run(sender_of(), [station])
    [failure] = station.said(TransferFailed)
    assert (files_in(tmp_path), station.counters.checks_failed) == ({}, 0)
    assert station.counters.generations_failed == failure.lacking.generations > 0


def test_damaged_cross_packets_are_repaired(tmp_path):
    station = station_at(tmp_path, (0.3, SECONDS / 2), loss=0, ber=2e-3)
    run(sender_of(seconds=2 * SECONDS), [station])
    assert station.counters.packets_damaged > station.counters.packets_intact
    assert_rebuilt(station, tmp_path)


def test_a_clean_link_leaves_the_store_nothing_to_keep(tmp_path, monkeypatch):
    station, sender = station_at(tmp_path, loss=0), sender_of()
    monkeypatch.delattr(DirectoryStore, "keep_rows")
    run(sender, [station])
    assert files_in(tmp_path) == ONE_FILE
    sent = sender.counters
    assert station.counters.packets_intact == sent.source_packets + sent.repair_packets
    assert (station.counters.packets_lost, station.counters.packets_duplicate) == (0, 0)


def test_the_packets_that_release_0_1_reads_are_the_same_with_the_cross_code():
    def known(sender):
        packets = [d for d in datagrams_of(sender) if d[1] & ~SEALED == Kind.FILES]
        assert [HEADER.unpack_from(d)[9] for d in packets] == list(range(len(packets)))
        return sorted(d[:20] + d[HEADER.size : -4] for d in packets)

    assert known(sender_of(passes=2)) == known(sender_of(passes=2, seconds=0))


@pytest.fixture
def many_parts(monkeypatch):
    """Each has one full generation, and one that is nearly empty."""
    monkeypatch.setattr(manifest, "LARGE", 1000)
    return {b"%d" % n: noise(14_500, n) for n in range(30)} | {b"s": b"small", b"t": b"tiny"}


def test_files_that_were_taken_away_still_help_to_rebuild_the_others(tmp_path, many_parts):
    station, taken = station_at(tmp_path, (0.5, SECONDS)), {}

    def consume(now):
        for name, data in files_in(tmp_path).items():
            taken[name] = data
            (tmp_path / name.decode()).unlink()

    run(sender_of(many_parts), [station], each_step=consume)
    assert taken | files_in(tmp_path) == many_parts
    assert station.counters.generations_rebuilt > 0


@pytest.mark.parametrize("key", [None, KEY])
def test_what_a_receiver_holds_survives_a_restart(tmp_path, many_parts, key):
    sender = sender_of(many_parts, key=key, seconds=2 * SECONDS)
    first = station_at(tmp_path, (0.2, SECONDS), key=key)
    packets = datagrams_of(sender)
    first.hears = lambda now: True
    first.feed(packets[:800] + packets[1200:2500]).settle(seconds=0.5)
    assert list(tmp_path.glob(".fecd/v1/*/*.rows"))
    first.store.close()
    second = station_at(tmp_path, key=key)
    second.apply(second.store.recover(), 0)
    second.feed(packets[2600:]).settle()
    assert_rebuilt(second, tmp_path, many_parts)


def test_a_receiver_that_had_no_time_rebuilds_at_its_next_start(tmp_path):
    first, packets = station_at(tmp_path), datagrams_of(sender_of())
    first.feed(packets[:800] + packets[1200:])
    first.engine.conclude(0)
    first.react(0)
    first.store.close()
    assert files_in(tmp_path) == {}
    second = station_at(tmp_path)
    second.apply(second.store.recover(), 0)
    assert files_in(tmp_path) == ONE_FILE


def test_what_is_rebuilt_at_a_start_does_not_replace_a_newer_file(tmp_path):
    first, packets = station_at(tmp_path), datagrams_of(sender_of())
    first.feed(packets[:800] + packets[1200:])
    first.engine.conclude(0)
    first.react(0)
    first.store.close()
    (tmp_path / "a").write_bytes(b"newer")
    next_tick()
    second = station_at(tmp_path)
    second.apply(second.store.recover(), 0)
    assert any(isinstance(outcome, Rebuilt) for outcome in second.outcomes)
    assert files_in(tmp_path) == {b"a": b"newer"}


@pytest.mark.parametrize("limit", ["--disk", "tmpfs"])
@pytest.mark.parametrize("start", [0, 0.2])
def test_kept_packets_give_their_room_to_the_blocks_rebuilt(tmp_path, limit, start):
    """The file and its cross rows would take 870 kB together."""
    if limit == "tmpfs" and (why := disks.why_no_mounts()):
        pytest.skip(why)
    with disks.tmpfs(tmp_path, 720_000) if limit == "tmpfs" else contextlib.nullcontext():
        station = station_at(tmp_path, (start, 0.25))
        station.store = DirectoryStore(tmp_path, quota=720_000 if limit == "--disk" else math.inf)
        run(sender_of(seconds=0.3), [station])
        assert_rebuilt(station, tmp_path)
        assert station.counters.generations_plain == 39


def test_rows_that_were_harmed_on_disk_are_not_believed(tmp_path):
    station, packets = station_at(tmp_path), datagrams_of(sender_of(seconds=2 * SECONDS))
    station.feed(packets[:800] + packets[1000:3000]).settle(seconds=0.5)
    harmed = list(tmp_path.glob(".fecd/v1/*/*.rows"))
    for path in harmed:
        path.write_bytes(path.read_bytes()[:-300] + bytes(300))
    station.feed(packets[3000:], 0.5).settle(0.5)
    assert harmed and station.counters.checks_failed == 0
    assert_rebuilt(station, tmp_path)


@pytest.fixture
def small_memory(monkeypatch):
    """Two spans, of more stripes than the sender holds."""
    layout = CrossLayout(39, 64, 228, spans=2, stripes=3, cross_generations=4, cross_k=55)
    monkeypatch.setattr(f"{__name__}.plan_outage", lambda *_: outage.OutagePlan(layout))
    monkeypatch.setattr(cross_encoder, "_MEMORY", 0)


def test_stripes_that_do_not_fit_in_memory_come_out_the_same(small_memory):
    def cross(sender):
        fields = ((HEADER.unpack_from(d), d) for d in datagrams_of(sender) if d[1] == Kind.CROSS)
        return sorted((header[7:9], d[HEADER.size : -4]) for header, d in fields)

    scratch = ScratchFile()
    tight, roomy = sender_of(scratch=scratch, passes=2), sender_of(passes=2)
    layout = tight._encoder.cross.layout
    assert cross(tight) == cross(roomy)
    assert roomy.counters.cross_packets == 2 * cross_packets(layout, tight.coding)
    scratch.close()


def test_a_scratch_file_that_fails_costs_only_the_cross_code(tmp_path, small_memory, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    sender, station = sender_of(scratch=ScratchFile()), station_at(tmp_path / "out")
    run(sender, [station])
    assert files_in(tmp_path / "out") == ONE_FILE
    assert {type(error) for error in sender._encoder.cross.troubles} == {FileNotFoundError}


def test_each_span_survives_an_outage_of_its_own(tmp_path, small_memory):
    station = station_at(tmp_path, (0.1, SECONDS * 0.8), (0.85, SECONDS * 0.8))
    run(sender_of(), [station])
    assert_rebuilt(station, tmp_path)


def test_a_late_joiner_needs_only_one_turn_of_a_carousel(tmp_path):
    turn = run(sender_of(), [], linger=0)
    station = station_at(tmp_path, (0, 1.37 * turn), loss=0.2)
    run(sender_of(passes=math.inf), [station], until=lambda: station.complete_at)
    assert station.complete_at < 2.4 * turn + 0.6  # the store is asked four times a second
    assert_rebuilt(station, tmp_path)


def test_a_carousel_outlives_a_receiver_whose_memory_holds_little_of_a_pass(tmp_path):
    station = station_at(tmp_path, loss=0.4, memory=400_000)
    run(sender_of(passes=2, seconds=0), [station])
    assert station.counters.generations_evicted > 10
    assert_rebuilt(station, tmp_path)


@pytest.mark.parametrize("start", [0, 0.002, 5])
def test_a_file_that_is_shorter_than_the_outage_comes_later(tmp_path, start):
    files = {b"a": noise(20_000)}
    station = station_at(tmp_path, (start, 10))
    assert 10 < run(sender_of(files, seconds=10), [station], step=0.01) < 11
    assert files_in(tmp_path) == files
    assert sum(isinstance(outcome, FileDelivered) for outcome in station.outcomes) == 1
    assert station.said(TransferFailed) == []


@pytest.mark.parametrize("rate", [1e6, 100e6, 1e9, 3e9, math.inf])
def test_the_default_keeps_its_promise_for_under_a_tenth_more(rate):
    for generations in np.geomspace(1, 3e6, 120).astype(int).tolist():
        packets = 307 * generations
        plan = plan_outage(generations, packets, USUAL, Pacing(rate), None)
        more = cross_packets(plan.layout, USUAL)
        assert more <= 0.099 * packets
        assert plan.loss == 0.02
        assert plan.seconds == pytest.approx(2) or plan.share == pytest.approx(0.08), generations
        if plan.layout:
            assert type(plan.layout).unpack(plan.layout.pack()) == plan.layout


def test_a_gibibyte_at_the_default_rate_costs_under_4_percent_more():
    plan = plan_outage(2988, 307 * 2988, USUAL, Pacing(100e6), None)
    assert plan.seconds == pytest.approx(2)
    assert cross_packets(plan.layout, USUAL) < 0.04 * 307 * 2988


@pytest.mark.parametrize("packet_size", [256, 1436, 9000, 65507])
@pytest.mark.parametrize("redundancy", [0, 0.2, 3])
def test_an_outage_that_is_asked_for_is_honoured_at_any_size(packet_size, redundancy):
    how = Coding.from_defaults(defaults.FILES, "rlc", None, redundancy, packet_size)
    for generations in (1, 3, 100, 10_000, 1 << 24):
        for seconds in (0.001, 0.5, 10, 3600):
            packets = generations * (how.k + how.repair_for(how.k))
            plan = plan_outage(generations, packets, how, Pacing(1e9), seconds)
            assert plan.seconds == pytest.approx(seconds)
            assert plan.loss == (0.02 if redundancy else 0)
            if plan.layout:
                assert type(plan.layout).unpack(plan.layout.pack()) == plan.layout
