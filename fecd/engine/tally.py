"""Counts a transfer's packets by their serial numbers, which reveal loss and duplicates."""

from typing import Any

import numpy as np

from fecd.codes.generation import INTACT
from fecd.engine.counters import ReceiveCounters
from fecd.kernels.jit import kernel
from fecd.repair.estimator import ChannelEstimator
from fecd.wire.header import HEADER_SIZE, WRAP
from fecd.wire.packets import Packets

_RECENT = 1024
"""A duplicate is known as one if it comes within this many packets."""
_OPENING = 64
"""A receiver that first hears a serial number below this was there from the start."""


class Tally:
    def __init__(self, first_serial: int) -> None:
        self.late = first_serial >= _OPENING
        self._first = first_serial if self.late else 0
        self.next_serial = self._first
        """One past the highest serial number heard, not wrapped."""
        self.heard = self.intact = self.bytes = self.gaps = 0
        self._lost = 0
        self._recent = np.full(_RECENT, WRAP // 2, np.uint32)

    @property
    def sent(self) -> int:
        return self.next_serial - self._first

    def count(self, packets: Packets, counters: ReceiveCounters, link: ChannelEstimator) -> None:
        self.next_serial, clean, damaged, mended, restored, size, gaps = _count(
            packets, self._recent, self.next_serial
        )
        heard = clean + damaged
        self.heard += heard
        self.intact += clean + restored
        self.bytes += size
        self.gaps += gaps
        counters.packets_intact += clean
        counters.packets_duplicate += len(packets) - heard
        if damaged:
            counters.packets_damaged += damaged
            counters.headers_repaired += mended
            counters.packets_repaired += restored
        if heard:
            link.observe_packets(clean, damaged, 8 * size // heard)

    def note_serial(self, serial: int) -> None:
        """A notice says how many packets came before it."""
        ahead = (serial - self.next_serial) % WRAP
        if ahead < WRAP // 2:
            self.next_serial += ahead

    def settle(self, counters: ReceiveCounters) -> None:
        """Count the gaps as losses. The total never falls, so stragglers offset later losses."""
        lost = max(self._lost, self.sent - self.heard)
        counters.packets_lost += lost - self._lost
        self._lost = lost


@kernel
def _count(packets: Any, recent: Any, next_serial: int) -> tuple[int, ...]:
    clean = damaged = mended = restored = size = gaps = 0
    for packet in packets:
        place, lap = packet.serial % _RECENT, packet.serial // _RECENT
        if recent[place] == lap:
            continue
        recent[place] = lap
        ahead = (packet.serial + 1 - next_serial) % WRAP
        # A header can be mended wrongly, so it is believed only a little way ahead.
        if ahead < (_RECENT if packet.mended else WRAP // 2):
            next_serial += ahead
            gaps += ahead > 1
        if packet.state == INTACT and not packet.mended:
            clean += 1
        else:
            damaged += 1
            mended += packet.mended
            restored += packet.state == INTACT
        size += HEADER_SIZE + packet.width
    return next_serial, clean, damaged, mended, restored, size, gaps
