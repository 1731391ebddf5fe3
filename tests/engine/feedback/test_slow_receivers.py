"""A sender with a minimum rate serves the receivers that cannot take it after the others."""

import functools
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from fecd.engine.feedback.adaptation import Adaptation
from fecd.engine.feedback.poller import Poller
from fecd.engine.feedback.slow_receivers import SlowReceivers
from fecd.engine.rate.control import Cause
from fecd.wire.control import PacketCounts, Report
from tests.pair import Station, coding, file_sender, impairment, noise, poll_settings, run

FRAME_BITS = 8 * (1436 + 42)
CAP = 100e6
MB = 10**6


class Fleet:
    """One station is behind each of the links, which are given as the options of `impairment`."""

    def __init__(self, links, size=20 * MB, min_rate=50e6, patience=10.0, passes=1):
        self.verdicts = []
        adaptation = Adaptation(CAP, FRAME_BITS, adapt_first=True)
        self.slow = SlowReceivers(min_rate, FRAME_BITS, adaptation, self._note)
        settings = poll_settings(len(links), patience, CAP, FRAME_BITS, adapt_first=True)
        self.poller = Poller(replace(settings, slow=self.slow if min_rate else None))
        how = coding(k=256, redundancy=0.2, interleave=32)
        self.sender = file_sender({b"a": noise(size)}, how, passes=passes, poller=self.poller)
        self.stations = [
            Station(impairment(**link), seed, "off", feedback=True)
            for seed, link in enumerate(links)
        ]

    def _note(self, name, slow):
        self.verdicts.append((int(name.split()[1]), slow))

    def run(self, each_step=None):
        assert run(self.sender, self.stations, 120, each_step, step=0.004, linger=0) < math.inf
        assert self.poller.succeeded
        assert all(station.has(self.sender) for station in self.stations)
        return [station.complete_at for station in self.stations]


@functools.cache
def usual_time():
    return max(Fleet([{}], min_rate=0).run())


@pytest.mark.slow
def test_five_hosts_do_not_wait_for_a_sixth_behind_5_mbit():
    fleet = Fleet([*[{}] * 5, {"rate": 5e6}])
    *healthy, slow = fleet.run()
    assert max(healthy) < 1.3 * usual_time()
    assert slow < 1.2 * 8 * 20 * MB / 5e6
    assert fleet.verdicts == [(5, True)]
    assert fleet.sender.counters.wire_bytes < 2.3 * 20 * MB


@pytest.mark.parametrize(
    "link", [{"queue": 0.005}, {"queue": 2.0}, {"delay": 0.1}, {"loss": 0.05}], ids=str
)
@pytest.mark.slow_except("*0.005*")
def test_the_slow_link_may_be_of_any_kind(link):
    fleet = Fleet([{}, {"rate": 20e6} | link])
    healthy, slow = fleet.run()
    assert healthy < 1.5 * usual_time()
    assert slow < healthy + 1.4 * 8 * 20 * MB / 20e6
    assert fleet.verdicts == [(1, True)]


def test_hosts_behind_one_slow_link_are_set_aside_together():
    fleet = Fleet([{}, *[{"rate": 20e6}] * 6])
    assert fleet.run()[0] < 1.3 * usual_time()
    assert sorted(fleet.verdicts) == [(number, True) for number in range(1, 7)]


@pytest.mark.parametrize("rates", [[20e6], [20e6, 20e6, 20e6], [15e6, 30e6]], ids=str)
@pytest.mark.slow_except("?20000000.0?")
def test_nobody_is_set_aside_if_all_are_too_slow(rates):
    links = [{"rate": rate} for rate in rates]
    fleet = Fleet(links)
    assert max(fleet.run()) < 1.2 * max(Fleet(links, min_rate=0).run())
    assert fleet.verdicts == []


@pytest.mark.parametrize(
    "link", [{"rate": 56e6}, {"loss": 0.3}, {"delay": 0.1, "jitter": 0.04}], ids=str
)
@pytest.mark.slow_except("*loss*")
def test_a_host_that_takes_the_minimum_is_not_named(link):
    fleet = Fleet([{}, link])
    fleet.run()
    assert fleet.verdicts == []


@pytest.mark.slow
def test_a_host_that_is_slow_for_a_moment_is_not_named():
    fleet = Fleet([{}, {}], size=40 * MB)

    def stall(now):
        if round(now, 3) in (1.0, 1.2):
            fleet.stations[1].path.change(impairment(rate=5e6 if now < 1.1 else math.inf))

    fleet.run(stall)
    assert fleet.verdicts == []
    assert not fleet.slow.aside


@pytest.mark.slow
def test_a_host_whose_link_recovers_counts_again():
    fleet = Fleet([{}, {"rate": 5e6}], size=40 * MB)

    def recover(now):
        if round(now, 3) == 2.0:
            fleet.stations[1].path.change(impairment())

    fleet.run(recover)
    assert fleet.verdicts == [(1, True), (1, False)]
    assert fleet.slow.named == 0


@pytest.mark.slow
def test_a_swamped_host_is_neither_given_up_nor_allowed_to_raise_the_redundancy():
    fleet = Fleet([{}, {"rate": 20e6}], size=30 * MB, patience=0.5)
    healthy, slow = fleet.stations
    slow.hears = lambda now: now < 1.2 or healthy.complete_at is not None
    repair = []
    fleet.run(lambda _: healthy.complete_at or repair.append(fleet.sender.counters.repair_packets))
    assert repair[-1] < 0.05 * 30 * MB / 1436


@pytest.mark.slow
def test_a_carousel_slows_down_once_the_others_have_it():
    fleet = Fleet([{}, {"rate": 10e6}], passes=math.inf)
    healthy, slow = fleet.run()
    assert healthy < 1.3 * usual_time()
    assert slow < 2 * 8 * 20 * MB / 10e6
    assert fleet.verdicts == [(1, True)]


def test_receivers_that_send_no_counts_are_judged_by_their_rates():
    fleet = Fleet([{}, {"rate": 20e6}])
    handle = fleet.sender.handle_report
    fleet.sender.handle_report = lambda report, now: handle(report._replace(counts=None), now)
    healthy, slow = fleet.run()
    assert healthy < 1.5 * usual_time()
    assert slow < healthy + 1.4 * 8 * 20 * MB / 20e6
    assert fleet.verdicts == [(1, True)]


def test_a_host_whose_fair_share_is_under_the_minimum_is_set_aside():
    """Beside TCP on 80 Mbit/s, the host's share is 40. It gets 70 if the sender does not yield."""
    verdicts = []
    adaptation = Adaptation(CAP, FRAME_BITS, adapt_first=True)
    slow = SlowReceivers(50e6, FRAME_BITS, adaptation, lambda *verdict: verdicts.append(verdict))
    pace = SimpleNamespace(
        control=SimpleNamespace(rate=0.0, cause=Cause.CONTENTION, go_on_from=lambda _: None),
        slowed_for=b"shared",
        is_congested=lambda receiver: receiver == b"shared",
        loss_of=lambda _: 0.0,
        own_loss=lambda _: 0.0,
        release=lambda *_: None,
    )
    heard = {b"healthy": 0, b"shared": 0}
    sent, step, steps_held = 0, 0.05, 0
    for tick in range(400):
        now, rate = tick * step, CAP if slow.aside else 40e6
        steps_held += rate < CAP
        sent += round(rate * step / FRAME_BITS)
        for receiver, most in ((b"healthy", CAP), (b"shared", 70e6)):
            pace.control.rate = rate
            heard[receiver] += round(min(rate, most) * step / FRAME_BITS)
            report = Report(receiver, tick, name=receiver)
            report = report._replace(counts=PacketCounts(sent, heard[receiver], 0))
            slow.measure(report, now, now, pace)
            slow.review(report, now, pace, heard.keys() - slow.aside.keys())
    assert verdicts == [(b"shared", True)]
    assert steps_held * step < 6
