"""The rate control on a model of a link, alone and beside other flows."""

import pytest

from fecd.engine.rate.control import Cause
from tests.engine.rate.model import Cubic, Fecd, Link

RATE = 50e6
QUEUES = [0.005, 0.03, 0.25]
LATER = 4.0


@pytest.mark.parametrize("queue", QUEUES)
@pytest.mark.parametrize("tcp_first", [False, True])
@pytest.mark.slow_except("*-0.03")
def test_it_shares_a_link_with_cubic(queue, tcp_first):
    link = Link(RATE, queue)
    flows = Fecd(link, start=LATER * tcp_first), Cubic(link, start=LATER * (not tcp_first))
    assert min(link.shares(flows, LATER, LATER + 20)) >= 0.35 * RATE


@pytest.mark.parametrize("queue", QUEUES)
@pytest.mark.slow_except("0.03")
def test_two_senders_share_a_link(queue):
    link = Link(RATE, queue)
    flows = Fecd(link), Fecd(link, start=LATER)
    assert min(link.shares(flows, LATER, LATER + 20)) >= 0.35 * RATE


def test_it_takes_less_than_half_from_many_flows():
    link = Link(RATE, 0.03)
    others, ours = [Cubic(link) for _ in range(8)], Fecd(link, start=LATER)
    share, *_ = link.shares([ours, *others], LATER + 5, LATER + 20)
    assert 0.05 * RATE < share < 0.3 * RATE


def test_it_names_contention_and_takes_the_link_back_afterwards():
    link = Link(RATE, 0.03)
    ours, other = Fecd(link), Cubic(link, start=2)
    link.run(8)
    assert ours.control.cause is Cause.CONTENTION
    other.window, other._fill = 0, lambda: None
    assert link.shares([ours], 14, 18)[0] >= 0.85 * RATE


@pytest.mark.parametrize("queue", QUEUES)
@pytest.mark.parametrize("loss", [0, 0.05])
def test_alone_it_fills_a_link_and_not_its_queue(queue, loss):
    link = Link(RATE, queue, loss=loss)
    flow, backlogs = Fecd(link), []
    for tenth in range(20, 120):
        link.at(tenth / 10, lambda: backlogs.append(link.busy_until - link.now))
    assert link.shares([flow], 0, 12)[0] >= 0.85 * RATE
    assert flow.sent < 1.1 * flow.carried
    assert max(backlogs) < 0.05


@pytest.mark.parametrize(
    "conditions",
    [
        {"delay": 0.1, "jitter": 0.04},
        {"delay": 0.1, "jitter": 0.04, "loss": 0.02},
        {"delay": 0.6, "loss": 0.02},
        {"loss": 0.65},
    ],
)
@pytest.mark.slow_except("conditions0")
def test_without_a_bottleneck_it_keeps_near_its_cap(conditions):
    link = Link(**conditions)
    assert link.shares([Fecd(link, cap=20e6)], 0, 20)[0] >= 0.7 * 20e6


@pytest.mark.parametrize(("cap", "reached"), [(1e6, 1e6), (30e6, 30e6), (1e9, RATE)])
def test_it_follows_a_new_cap_as_far_as_the_link_allows(cap, reached):
    link = Link(RATE, 0.03)
    flow = Fecd(link, cap=5e6)
    link.run(3)
    flow.control.change_cap(cap)
    assert flow.control.rate <= cap
    assert 0.8 * reached <= link.shares([flow], 5, 7)[0] <= 1.05 * reached


def test_it_recovers_from_a_receiver_that_was_held_up():
    link = Link()
    flow = Fecd(link, cap=100e6)
    flow.stalled = 1.0, 2.5
    assert link.shares([flow], 3.5, 5)[0] >= 0.9 * 100e6


@pytest.mark.parametrize("queue", [0.005, 0.25])
@pytest.mark.slow_except("0.005")
def test_it_follows_a_capacity_that_falls_and_rises(queue):
    link = Link(RATE, queue)
    flow = Fecd(link)
    link.run(4)
    link.rate = RATE / 10
    link.run(9)
    sent = flow.sent
    assert link.shares([flow], 9, 15)[0] >= 0.8 * link.rate
    assert (flow.sent - sent) / 6 <= 1.1 * link.rate
    link.rate = RATE
    assert link.shares([flow], 28, 32)[0] >= 0.85 * RATE


def test_a_fast_receiver_that_slows_down_is_not_taken_for_contention():
    link = Link(8e9, queue=1.0)
    flow = Fecd(link, cap=1e12, train=100)
    link.run(1.5)
    link.rate = 3e9
    assert link.shares([flow], 2, 4)[0] >= 0.8 * link.rate
    assert link.busy_until - link.now < 0.05


def test_a_longer_route_is_not_taken_for_a_queue_for_ever():
    link = Link()
    flow = Fecd(link, cap=20e6)
    link.run(2)
    link.delay = 0.05
    assert link.shares([flow], 2, 35)[0] >= 0.45 * 20e6
    assert link.shares([flow], 35, 40)[0] >= 0.95 * 20e6


@pytest.mark.parametrize("rate", [64e3, 1e6])
@pytest.mark.slow_except("64000.0")
def test_it_finds_a_link_far_slower_than_its_start(rate):
    link = Link(rate, queue=0.5)
    flow = Fecd(link)
    link.run(60)
    sent = flow.sent
    assert link.shares([flow], 60, 120)[0] >= 0.8 * rate
    assert (flow.sent - sent) / 60 <= 1.15 * rate


@pytest.mark.slow
def test_it_reaches_ten_gigabits_within_a_second():
    link = Link(10e9, 0.03)
    flow = Fecd(link, cap=1e12, train=100)
    assert link.shares([flow], 1, 3)[0] >= 0.85 * 10e9


def test_the_dip_after_a_search_ends_once_the_queue_has_gone():
    link = Link(RATE, queue=1.0)
    flow = Fecd(link)
    while flow.control.searching:
        link.run(link.now + 0.001)
    round_trip = flow.path.round_trip
    assert flow.control.rate_at(link.now + round_trip) < flow.control.rate
    link.busy_until = link.now  # as when a receiver that was held up catches up
    link.run(link.now + round_trip / 2)
    assert flow.control.rate_at(link.now) == flow.control.rate
