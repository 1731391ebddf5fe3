"""On a serial line, a radio or a pipe, the engine's time is not the host's.

The engine's waits are made for packets that arrive in an instant. A frame can take a minute, and
a pipe can bring an hour's frames at once. So this clock runs while the line is silent or has only
noise, runs for a short while as a frame arrives, and stands still while the receiver is behind.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_PACKET_TIME = 1e-4
"""Packets that come together are this many seconds apart, as at a sender's default rate."""
_LONGEST_STEP = 0.25
"""More seconds than this between two readings mean that the process was held up."""


class LineClock:
    """The clock must be read many times a second, or it falls behind."""

    def __init__(self, host_time: Callable[[], float], start: float) -> None:
        self._host_time = host_time
        self._time = start
        self._read_at = host_time()
        self._paused = False
        self._arriving_until = -math.inf
        self._frame_took = 0.0
        self.frame_limit = 0.0
        """The wait for one frame counts for at most this many seconds."""

    @property
    def frame_is_arriving(self) -> bool:
        return self._host_time() < self._arriving_until

    def now(self) -> float:
        if not self._paused:
            before, self._read_at = self._read_at, self._host_time()
            step = min(self._read_at - before, _LONGEST_STEP)
            if before < self._arriving_until:
                step = min(step, max(self.frame_limit - self._frame_took, 0))
                self._frame_took += step
            self._time += step
        return self._time

    def pause(self) -> None:
        """Stops the clock, since bytes have come and the receiver has yet to look at them."""
        self.now()
        self._paused = True

    def stamp(self, packets: int) -> NDArray[np.float64]:
        """Returns the times of so many packets that have just been found."""
        times = self._time + _PACKET_TIME * np.arange(1.0, packets + 1)
        self._time, self._frame_took = float(times[-1]), 0.0
        return times

    def resume(self, frame_expected_for: float | None) -> None:
        """Goes on, and takes so many seconds of waiting as the arrival of a frame.

        None means that the bytes were noise. The pause then counts, so endless noise times out.
        """
        self._paused = False
        self._arriving_until = -math.inf
        if frame_expected_for is not None:
            self._read_at = self._host_time()
            self._arriving_until = self._read_at + frame_expected_for
