"""A link's clock counts silence and noise, little of a frame's arrival, and none of our work."""

import pytest

from fecd.daemons.receive.sources.line.clock import LineClock

STEP = 0.02


class Host:
    def __init__(self):
        self.time = 1000.0
        self.clock = LineClock(lambda: self.time, 0.0)
        self.clock.frame_limit = 1.5

    def wait(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.time += STEP
            self.clock.now()

    def read(self, *, work=0.0, frame_expected_for=None):
        self.clock.pause()
        self.wait(work)
        self.clock.resume(frame_expected_for)


@pytest.fixture
def host():
    return Host()


def test_silence_counts_in_full(host):
    host.wait(30)
    assert host.clock.now() == pytest.approx(30)


def test_each_frame_at_300_baud_counts_for_no_more_than_the_limit(host):
    for frames in (1, 2):
        for _ in range(40):
            host.read(frame_expected_for=10)
            host.wait(1)
        assert host.clock.frame_is_arriving
        assert host.clock.stamp(1) == pytest.approx([1.5 * frames], abs=0.001)


def test_a_frame_that_was_cut_short_does_not_stop_the_clock_for_good(host):
    host.read(frame_expected_for=10)
    host.wait(30)
    assert not host.clock.frame_is_arriving
    assert host.clock.now() == pytest.approx(21.5, abs=2 * STEP)


def test_work_on_frames_does_not_count(host):
    host.read(work=60, frame_expected_for=10)
    assert host.clock.now() == 0


def test_work_on_noise_counts_so_that_endless_noise_times_out(host):
    for _ in range(100):
        host.read(work=0.1)
    assert host.clock.now() == pytest.approx(10)


def test_a_process_that_was_held_up_has_seen_no_long_silence(host):
    host.time += 60
    assert host.clock.now() < 1
