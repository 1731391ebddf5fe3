"""A receiver gives its packet counts only once it has heard a transfer's preview."""

from types import SimpleNamespace

from fecd.engine.feedback.adaptation import Adaptation
from fecd.wire.control import PacketCounts, Report

COUNTS = PacketCounts(100, 35, 20)


def hear(adaptation, now, counts):
    report = Report(b"receiver", 0, congested=True, arrival_rate=100.0, counts=counts)
    poll = SimpleNamespace(sent_at=now - 0.001, busy=True)
    adaptation.steer_rate(report, poll, now, crowd=False)
    return adaptation.control.rate


def test_the_first_counts_take_back_a_complaint():
    adaptation = Adaptation(20e6, 12_000, adapt_first=True)
    start = adaptation.control.rate
    assert hear(adaptation, 1.0, None) < start / 2
    assert hear(adaptation, 1.1, COUNTS) == start


def test_counts_that_have_stopped_are_awaited_only_for_a_while():
    adaptation = Adaptation(20e6, 12_000, adapt_first=True)
    start = hear(adaptation, 1.0, COUNTS)
    rates = [hear(adaptation, 2 + number / 10, None) for number in range(40)]
    assert rates[20] == start > rates[-1]
