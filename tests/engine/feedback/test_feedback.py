import math

import numpy as np
import pytest

from fecd.kernels.batch import Batch
from fecd.wire.control import Notice, Report, draft_control, report_context
from fecd.wire.packets import finish
from fecd.wire.sealing import Sealer
from tests.pair import KEY, Station, coding, file_sender, identity, impairment, noise, poller, run

MIB = 1 << 20
DEFAULTS = coding(k=256, redundancy=0.2, interleave=32)


def stations(count, key=None, **link):
    return [Station(impairment(**link), seed, feedback=True, key=key) for seed in range(count)]


def sender_of(size, group, how=DEFAULTS, key=None):
    return file_sender({b"a": noise(size)}, how, identity(key=key), group.rate, poller=group)


def test_eight_receivers_at_five_percent_loss_cost_little():
    sender, group = sender_of(16 * MIB, poller(8)), stations(8, loss=0.05)
    assert run(sender, group) < 3
    assert all(station.has(sender) for station in group)
    assert sender.poller.succeeded
    assert sender.counters.wire_bytes <= 1.20 * 16 * MIB


@pytest.mark.parametrize(("loss", "low", "high"), [(0, 0, 0.03), (0.2, 0.25, 0.36)])
@pytest.mark.slow_except("0.2-*")
def test_redundancy_follows_the_measured_loss(loss, low, high):
    sender, group = sender_of(48 * MIB, poller(1)), stations(1, loss=loss)
    assert run(sender, group) < 9
    assert group[0].has(sender)
    assert low <= sender.counters.repair_packets / sender.counters.source_packets <= high


@pytest.mark.parametrize("loss", [0, 0.05])
@pytest.mark.parametrize(("queue", "delay"), [(0.01, 0), (0.1, 0), (0.5, 0.1)])
@pytest.mark.slow_except("0.1-0-0.05")
def test_the_rate_settles_near_a_bottleneck(loss, queue, delay):
    sender = sender_of(16 * MIB, poller(1, cap=200e6))
    group, rates = stations(1, loss=loss, rate=20e6, queue=queue, delay=delay), []
    seconds = run(sender, group, each_step=lambda now: now > 2 and rates.append(sender.rate))
    assert group[0].has(sender)
    assert 16e6 < np.mean(rates) * (1 - loss) < 23e6
    assert seconds < 10
    assert group[0].injected.packets_overflowed < 0.08 * sender.counters.source_packets


@pytest.mark.parametrize("rate", [1e6, 4e6])
@pytest.mark.slow_except("1000000.0")
def test_a_narrow_link_with_no_queue_is_not_taken_for_a_lossy_one(rate):
    sender, group = sender_of(int(rate), poller(1)), stations(1, rate=rate, queue=0.002)
    assert run(sender, group) < 14
    assert sender.counters.wire_bytes < 1.6 * rate


@pytest.mark.parametrize("burst", [2, 4, 30])
@pytest.mark.slow_except("30")
def test_bursts_of_loss_are_not_taken_for_congestion(burst):
    sender, group = sender_of(16 * MIB, poller(8)), stations(8, loss=0.05, loss_burst=burst)
    assert run(sender, group) < 4
    assert sender.poller.succeeded


@pytest.mark.parametrize("change", [{"loss": 0.25}, {"delay": 0.1}])
@pytest.mark.slow_except("change0")
def test_a_link_that_gets_worse_is_not_taken_for_congestion_for_ever(change):
    sender, group = sender_of(48 * MIB, poller(1)), stations(1)

    def worsen(now):
        if now == 1.0:
            group[0].path.change(impairment(**change))

    assert run(sender, group, each_step=worsen) < 12
    assert group[0].has(sender)


@pytest.mark.parametrize("loss", [0, 0.05])
@pytest.mark.slow_except("0.05")
def test_an_outage_is_not_taken_for_a_narrow_link(loss):
    sender, group, rates = sender_of(48 * MIB, poller(1)), stations(1, loss=loss), []
    group[0].hears = lambda now: not 1 < now < 3

    def watch(now):
        if now > 1:
            rates.append(sender.rate)

    run(sender, group, each_step=watch)
    assert group[0].has(sender)
    assert min(rates) > 50e6


@pytest.mark.parametrize("rate", [64e3, 100e3])
def test_a_link_that_drowns_the_polls_of_a_search_is_found(rate):
    sender, group = sender_of(int(10 * rate), poller(1)), stations(1, rate=rate, queue=0.3)
    rates = []
    run(sender, group, 30, lambda now: now > 15 and rates.append(sender.rate), step=0.01, linger=0)
    assert 0.5 * rate < np.median(rates) < 1.3 * rate


def mean_rate(sender, group, seconds):
    run(sender, group, seconds, linger=0)
    return 8 * sender.counters.wire_bytes / seconds


@pytest.mark.parametrize("link", [{"delay": 0.1, "jitter": 0.04}, {"loss": 0.65}])
@pytest.mark.slow_except("link1")
def test_jitter_and_heavy_loss_do_not_slow_it(link):
    assert mean_rate(sender_of(24 * MIB, poller(1, cap=20e6)), stations(1, **link), 8) > 14e6


@pytest.fixture
def released_receivers(monkeypatch):
    """Their reports have no counts."""
    monkeypatch.setattr("fecd.engine.feedback.reporter.PacketCounts", lambda *_: None)


@pytest.mark.parametrize("queue", [0.01, 0.3])
@pytest.mark.slow_except("0.3")
def test_a_released_receiver_still_steers_the_rate(released_receivers, queue):
    sender = sender_of(16 * MIB, poller(1, cap=200e6))
    group = stations(1, loss=0.05, rate=20e6, queue=queue)
    assert run(sender, group) < 10
    assert group[0].injected.packets_overflowed < 0.08 * sender.counters.source_packets


def test_a_released_receiver_whose_link_gets_worse_is_not_slowed_for_long(released_receivers):
    sender, group = sender_of(48 * MIB, poller(1)), stations(1)
    worsen = lambda now: now == 1.0 and group[0].path.change(impairment(loss=0.25))  # noqa: E731
    assert run(sender, group, each_step=worsen) < 12


@pytest.mark.slow
def test_a_crowd_behind_one_bottleneck_slows_the_sender():
    sender, group = sender_of(2 * MIB, poller(60)), stations(60, rate=4e6, queue=0.02)
    assert run(sender, group, step=0.01, linger=0) < 8
    assert sender.counters.wire_bytes < 1.6 * 2 * MIB


def test_damage_costs_parity_checks_and_not_replacements():
    sender, group = sender_of(4 * MIB, poller(2), key=KEY), stations(2, KEY, ber=1e-3, loss=0.02)
    run(sender, group)
    assert all(station.has(sender) for station in group)
    assert sender.counters.wire_bytes <= 1.35 * 4 * MIB


@pytest.mark.parametrize("expected", [None, 3])
def test_a_dead_receiver_cannot_hold_up_the_others(expected):
    sender, group = sender_of(4 * MIB, poller(expected, patience=2)), stations(3, loss=0.05)
    group[2].hears = lambda now: now < 0.5
    assert run(sender, group) < 5
    assert [member.done for member in sender.poller.members.values()].count(True) == 2
    assert not sender.poller.succeeded


def test_a_receiver_that_asks_for_ever_and_gains_nothing_is_given_up():
    sender, group = sender_of(MIB, poller(2, patience=1)), stations(1)
    group.append(Station(seed=9, feedback=True, memory=1000))
    assert run(sender, group) < 10
    assert (sender.poller.confirmed, sender.poller.succeeded) == (1, False)


@pytest.mark.parametrize("expected", [None, 1])
def test_a_sender_does_not_wait_on_a_file_that_it_can_no_longer_send(expected):
    sender, group = sender_of(MIB, poller(expected)), stations(1, loss=0.3)

    def change(now):
        if sender.frontier:
            sender.content.parts[0] = bytes(len(sender.content.parts[0]))

    assert run(sender, group, each_step=change) < 2
    assert (sender.withdrawn, sender.poller.succeeded) == ({0}, False)


def test_a_receiver_that_starts_after_the_data_has_gone_is_served():
    sender, group = sender_of(MIB, poller(2)), stations(2)
    group[1].hears = lambda now: now > 3
    assert run(sender, group) < 5
    assert sender.poller.succeeded


def test_a_receiver_sends_nothing_unless_told_to():
    sender, station = sender_of(MIB, poller(patience=1)), Station(impairment(0.05))
    run(sender, [station])
    assert (sender.counters.reports, sender.poller.succeeded) == (0, False)
    assert station.has(sender)


@pytest.mark.parametrize(("key", "session"), [(None, b""), (bytes(32), None), (KEY, bytes(16))])
def test_a_forged_or_replayed_confirmation_is_ignored(key, session):
    sender = sender_of(1000, poller(1), key=KEY)
    sender.poll_transmit(0)

    def confirm(key, session):
        transfer = sender.identity.transfer
        context = report_context(transfer, sender.identity.session if session is None else session)
        draft = draft_control(
            Sealer(key, context, bytes(16)), transfer, 1, Report(bytes(8), 0, True)
        )
        sender.handle_batch(Batch.of(finish([draft], 0).datagrams()), 0.01)
        return sender.poller.confirmed

    assert (confirm(key, session), confirm(KEY, None)) == (0, 1)


@pytest.mark.parametrize("expected", [None, 1000])
@pytest.mark.slow
def test_feedback_from_a_thousand_receivers_is_bounded(expected):
    sender = sender_of(60_000, poller(expected, cap=1e6), coding(packet_size=1436))
    group, counts = stations(1000, loss=0.05), []
    watch = lambda now: counts.append(sender.counters.reports)  # noqa: E731
    assert run(sender, group, each_step=watch, step=0.05, linger=0) < math.inf
    assert all(station.has(sender) for station in group)
    assert sender.poller.confirmed == 1000
    assert np.diff(counts).max() <= 100
    assert sender.counters.reports <= 2 * 1000


def test_polls_thin_out_while_a_receiver_only_delivers():
    polls = poller(cap=math.inf)
    polls._adaptation.control.rate = 1e9

    def answer(poll, now, needs=(), busy=False):
        polls.poll(Notice(*[0] * (len(Notice._fields) - len(Notice._field_defaults))), poll, now, 0)
        report = Report(b"receiver", poll, False, False, False, poll, 0.0, 0.0, b"", needs)
        polls.handle_report(report, now, busy=busy)
        return polls.interval(now, idle=True)

    quickest = answer(0, 0.0, busy=True)
    assert quickest < answer(1, 0.1) < answer(2, 1.0) == answer(3, 60.0) <= 0.05
    assert answer(4, 61.0, needs=((0, 1),)) == quickest
