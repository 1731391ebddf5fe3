"""Builds the next window while the current one is sent."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import BlockEncoder
from fecd.engine.send.files.interleave import Serials, Window, WindowPlan
from fecd.kernels.batch import Batch

_NO_BUFFER = np.empty(0, np.uint8)


class WindowPipeline:
    """The pipeline holds up to two windows, and gives the buffer of each to a later one."""

    def __init__(self, encoder: BlockEncoder, packet_size: int, counters: SendCounters) -> None:
        self._encoder = encoder
        self._packet_size = packet_size
        self._counters = counters
        self._windows: deque[Window] = deque()
        self._next_serials = Serials()
        self._spare = _NO_BUFFER

    def __iter__(self) -> Iterator[Window]:
        return iter(self._windows)

    @property
    def current(self) -> Window | None:
        """Returns the window that is being sent, if any."""
        return self._windows[0] if self._windows else None

    @property
    def has_room(self) -> bool:
        return len(self._windows) < 2

    def add(self, plan: WindowPlan) -> None:
        window = Window(plan, self._packet_size, self._next_serials, self._spare)
        self._spare = _NO_BUFFER
        self._next_serials = window.serials_after(window.packets)
        self._windows.append(window)

    def take(self, most: int) -> Batch:
        """Returns up to this many packets of the current window, and drops that if it is spent."""
        window, following = self._windows[0], self._windows[-1]
        self._encoder.complete(window)
        batch, sources, cross = window.take(most)
        self._counters.source_packets += sources
        self._counters.cross_packets += cross
        self._counters.repair_packets += len(batch.starts) - sources
        # The next window is built bit by bit, so that pacing never waits for a whole one.
        self._encoder.begin(following, -(-len(following.bursts) * window.sent // window.packets))
        if window.spent:
            self._spare = self._windows.popleft().buffer
        return batch

    def clear(self, next_serial: int) -> None:
        """Drops the windows and their memory. Later packets are numbered from `next_serial`."""
        self._windows.clear()
        self._next_serials = Serials(next_serial)
        self._spare = _NO_BUFFER
