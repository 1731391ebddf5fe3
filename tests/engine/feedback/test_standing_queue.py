import pytest

from fecd.engine.feedback.congestion import StandingQueue


def drains(delays, every=0.025):
    queue = StandingQueue()
    seen = [queue.observe(delay, 1000, number * every) for number, delay in enumerate(delays)]
    return [drain for drain in seen if drain]


def test_one_late_report_is_a_host_that_was_held_up():
    assert [drain.shrinking for drain in drains([0, 0, 0.3, 0, 0])] == [True]


def test_a_queue_that_stays_gives_the_rate_at_which_it_drains():
    (drain,) = drains([0, 0.1, 0.1, 0.11])
    assert (drain.rate, drain.shrinking) == (pytest.approx(1000), False)


def test_a_long_queue_that_is_emptying_is_no_reason_to_slow_down_again():
    assert [drain.shrinking for drain in drains([0.5, 0.49, 0.48, 0.47, 0.46])] == [True, True]


def test_a_short_queue_is_none():
    assert drains([0.04] * 10) == []
