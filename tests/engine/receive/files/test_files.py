import math

import pytest

from fecd.codes.analysis import failure_probability
from fecd.daemons.receive.wording import describe_caution, describe_failure
from fecd.engine.receive import events
from fecd.engine.send.redundancy import repair_count
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.header import HEADER, Header, Kind
from fecd.wire.packets import finish
from tests.pair import (
    KEY,
    Station,
    coding,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    run,
)

MIB = 1 << 20
DEFAULTS = coding(k=256, redundancy=0.2, interleave=32)
FILE = {b"a.bin": noise(MIB + 17)}


def generation_of(datagram):
    fields = HEADER.unpack_from(datagram)
    return fields[7] if fields[1] & 0x7F == Kind.FILES else None


def advice(station):
    return " ".join(describe_caution(event)[1] for event in station.said(events.Caution))


@pytest.mark.parametrize("code", ["rlc", "rlc256", "rm"])
@pytest.mark.parametrize("key", [None, KEY])
def test_loss_reordering_and_duplicates_do_no_harm(code, key):
    sender = file_sender(FILE, coding(code), identity(key=key))
    station = Station(impairment(0.05, jitter=0.01, delay=0.01, duplicate=0.1), key=key)
    run(sender, [station])
    assert station.has(sender)


@pytest.mark.parametrize("mode", ["syndrome", "tgrand", "turbo"])
@pytest.mark.parametrize("code", ["rlc", "rm"])
def test_damage_and_loss_together_are_repaired(mode, code):
    sender = file_sender(FILE, coding(code, k=128))
    ber = 2e-4 if mode == "syndrome" else 1e-3
    station = Station(impairment(0.03, ber=ber, burst=4), mode=mode)
    run(sender, [station])
    assert station.has(sender)
    assert station.counters.generations_repaired >= 6
    assert station.engine.estimator.ber == pytest.approx(ber, rel=0.2)
    assert station.engine.estimator.burst == pytest.approx(4, rel=0.2)


def test_counts_agree_with_what_the_link_did():
    sender = file_sender({b"a": noise(8 * MIB)})
    station = Station(impairment(0.05, ber=1e-4, duplicate=0.02))
    run(sender, [station])
    seen, done, slack = station.counters, station.injected, sender.counters.notices
    assert 0 <= done.packets_lost - seen.packets_lost <= slack
    assert 0 <= done.packets_damaged - seen.packets_damaged <= slack
    assert 0 <= done.packets_duplicated - seen.packets_duplicate <= slack
    assert seen.headers_repaired > 0


def test_without_repair_the_receiver_says_what_is_missing():
    sender, station = file_sender(FILE), Station(impairment(ber=1e-3), mode="off")
    run(sender, [station])
    [failure] = station.said(events.TransferFailed)
    assert describe_failure(failure) == "a.bin: missing 12 of 12 generations (0-11)"
    assert (station.blocks, station.counters.generations_failed) == ({}, 12)


def test_with_feedback_nothing_fails_before_a_notice_is_heard(tmp_path):
    sent = datagrams_of(file_sender(FILE))
    lost = [datagram for datagram in sent if generation_of(datagram) == 0][5:-5]
    heard = [each for each in sent if generation_of(each) is not None and each not in lost]
    stations = [
        Station(feedback=each, store=DirectoryStore(tmp_path / str(each))) for each in (False, True)
    ]
    for station in stations:
        station.feed(heard[:-1]).feed(heard[-1:], now=2.5).settle(2.5, 1.5)
    assert [station.counters.generations_failed for station in stations] == [1, 0]


def test_rlc256_says_that_it_cannot_repair():
    station = Station(impairment(ber=1e-3))
    run(file_sender(FILE, coding("rlc256")), [station])
    assert "rlc256 cannot repair" in advice(station)


def test_rlc256_raises_no_alarm_over_damaged_packets_that_it_replaces():
    station = Station(impairment(ber=1e-5))
    run(sender := file_sender(FILE, coding("rlc256")), [station])
    assert station.has(sender) and station.counters.packets_damaged
    assert "rlc256 cannot repair" not in advice(station)


def test_a_generation_lost_whole_is_named_and_later_data_still_comes():
    sender = file_sender({b"first": noise(MIB), b"second": noise(MIB, 1)})
    station = Station().feed([d for d in datagrams_of(sender) if generation_of(d) != 5]).settle()
    [failure] = station.said(events.TransferFailed)
    assert (describe_failure(failure), failure.ended) == (
        "first: missing 1 of 24 generations (5)",
        True,
    )
    assert sorted(station.blocks[sender.content.id]) == [*range(5), *range(6, 24)]
    assert station.counters.generations_failed == 1


def test_data_needs_neither_the_opening_packets_nor_any_notice():
    sender = file_sender(FILE)
    data = [d for d in datagrams_of(sender) if generation_of(d) is not None]
    assert Station().feed(data[40:]).settle().has(sender)


@pytest.mark.parametrize("k", [1, 2, 5, 20, 100, 255])
@pytest.mark.parametrize("loss", [0.05, 0.1, 0.13])
def test_a_short_generation_is_as_well_protected_as_a_full_one(k, loss):
    short = failure_probability(k, k + repair_count(k, 256, 0.2), loss)
    assert short <= max(failure_probability(256, 256 + 51, loss), 1e-9)


def test_a_tiny_file_survives_heavy_loss_with_its_name():
    for seed in range(30):
        sender, station = file_sender({b"tiny": b"x"}, DEFAULTS), Station(impairment(0.5), seed)
        assert station.feed(datagrams_of(sender)).has(sender)


@pytest.mark.parametrize("start", [0.0, 1.3, 2.6, 6.4])
@pytest.mark.slow_except("1.3")
def test_the_defaults_carry_64_mib_through_a_100_ms_outage(start):
    sender, station = file_sender({b"a": noise(64 * MIB)}, DEFAULTS), Station()
    station.hears = lambda now: not start <= now < start + 0.1
    run(sender, [station])
    assert station.has(sender)
    assert sender.counters.repair_packets <= 0.2 * sender.counters.source_packets


def test_pacing_is_even_and_counts_bits_on_the_wire():
    sender, sent = file_sender({b"a": noise(4 * MIB)}, rate=50e6), []
    for tick in range(600):
        before = sender.counters.wire_bytes
        while sender.poll_transmit(tick / 1000):
            pass
        sent.append(8 * (sender.counters.wire_bytes - before))
    assert sum(sent) == pytest.approx(50e6 * 0.6, rel=0.01)
    assert max(sent) <= 2 * (50e3 + 8 * 1478)


def test_every_pass_sends_fresh_packets():
    sender = file_sender(FILE, passes=3)
    places = [d[12:20] for d in datagrams_of(sender) if generation_of(d) is not None]
    assert len(set(places)) == len(places)
    assert sender.counters.passes == 3


@pytest.mark.parametrize("size", [16, 48])
def test_a_late_joiner_gains_from_nearly_all_that_it_hears(size):
    sender = file_sender({b"a": noise(size * MIB)}, DEFAULTS, passes=math.inf)
    station = Station(impairment(0.1))
    station.hears = lambda now: sender.passes_done or sender.progress >= 0.5
    run(sender, [station], until=lambda: station.complete_at)
    assert station.has(sender)
    assert station.counters.packets_intact <= 1.15 * size * MIB / DEFAULTS.payload
    assert "late" in advice(station)


def test_passes_add_up_even_when_the_file_is_larger_than_memory():
    sender = file_sender({b"a": noise(8 * MIB)}, passes=math.inf)
    station = Station(impairment(0.5), memory=3 * MIB)
    used = []
    watch = lambda now: used.append(station.engine.memory.used)  # noqa: E731
    run(sender, [station], each_step=watch, until=lambda: station.complete_at)
    assert station.has(sender)
    assert max(used) <= 3 * MIB


def test_when_repair_falls_behind_intact_packets_still_get_through():
    station = Station(impairment(ber=1e-3), memory=2 * MIB)
    station.repairs = False
    run(file_sender({b"a": noise(8 * MIB)}), [station], linger=0)
    station.path.change(impairment())
    clean = file_sender(FILE, who=identity(2))
    assert station.feed(datagrams_of(clean), now=1.0).has(clean)
    assert station.counters.repairs_skipped > 0


def test_an_odd_first_packet_does_not_define_its_generation():
    sender = file_sender(FILE)
    odd = finish([Header(Kind.FILES, sender.identity.transfer, k=9).draft(b"odd")], 0)
    assert Station().feed(odd.datagrams() + datagrams_of(sender)).has(sender)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_forged_packet_with_valid_crcs_is_caught_and_a_later_pass_mends_it(key):
    sender = file_sender(FILE, who=identity(key=key), passes=2)
    kind, transfer = sender.identity.kind_byte(Kind.FILES), sender.identity.transfer
    forged = finish([Header(kind, transfer, 3, 10, k=64).draft(noise(1404))], 0).datagrams()
    station = Station(key=key).feed(forged + datagrams_of(sender))
    assert station.counters.checks_failed == 1
    assert station.has(sender)


def test_a_key_hides_names_and_contents_and_repair_still_works():
    files = {b"secret-name": b"secret-text" * 50_000}
    wire = b"".join(datagrams_of(file_sender(files, who=identity(key=KEY))))
    assert b"secret" not in wire
    sender = file_sender(files, who=identity(key=KEY))
    station = Station(impairment(ber=1e-3), key=KEY)
    run(sender, [station])
    assert station.has(sender)


def test_a_block_that_changes_between_passes_is_never_sent_again():
    sender = file_sender(FILE, who=identity(key=KEY), passes=3)
    original, late = sender.content.parts[0], []
    now = 0
    while sender.passes_done == 0:
        now += 0.01
        sender.poll_transmit(now)
    sender.content.parts[0] = original[:-100] + noise(100)
    while not sender.finished:
        now += 0.01
        batch = sender.poll_transmit(now)
        late += batch.datagrams() if batch else []
    assert sender.withdrawn == {0}
    assert {generation_of(d) for d in late} == {*range(11), None}
