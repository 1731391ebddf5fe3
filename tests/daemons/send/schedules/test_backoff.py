"""Both queue schedules wait between their tries by the same backoff."""

from fecd.daemons.send.schedules.backoff import Backoff


def test_waits_double_from_ten_seconds_to_ten_minutes_until_a_reset():
    backoff = Backoff()
    for delay in (10, 20, 40, 80, 160, 320, 600, 600):
        backoff.begin(0)
        assert not backoff.poll(delay - 0.1)
        assert backoff.waiting
        assert backoff.poll(delay)
        assert not backoff.waiting
    backoff.reset()
    backoff.begin(0)
    assert backoff.poll(10)


def test_a_failure_during_a_wait_neither_extends_nor_doubles_it():
    backoff = Backoff()
    backoff.begin(0)
    backoff.begin(5)
    assert backoff.poll(10)
    assert not backoff.poll(10)
    backoff.begin(10)
    assert backoff.poll(30)
