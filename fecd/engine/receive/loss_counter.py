"""A transfer's packets are counted by their serial numbers, which reveal loss and duplicates."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fecd.codes.generation import INTACT
from fecd.kernels.jit import kernel
from fecd.repair.estimator import ChannelEstimator
from fecd.wire.header import HEADER_SIZE, WRAP
from fecd.wire.packets import Packets

_RECENT = 1024
"""A duplicate is known as one if it comes within this many packets."""
_OPENING = 64
"""A receiver that first hears a serial number below this was there from the start."""


class LossCounts(Protocol):
    """A `LossCounter` adds to these counters."""

    packets_intact: int
    packets_damaged: int
    packets_lost: int
    packets_repaired: int
    packets_duplicate: int


class Mended(NamedTuple):
    """This counts the new packets that a look-up of their CRC mended, or their inner code alone."""

    by_crc: int
    by_inner_code: int


class LossCounter:
    """It counts one transfer's packets as intact, damaged, lost or repeated."""

    def __init__(self, first_serial: int, counters: LossCounts, *, newcomer: bool) -> None:
        """A `newcomer` has just begun to listen, so whatever it missed was not lost on the way."""
        self._counters = counters
        self._opening = 1 if newcomer else _OPENING
        self.first_heard = first_serial
        self._first = first_serial if self.late else 0
        self.next_serial = self._first
        """This is one past the highest serial number heard, and does not wrap."""
        self.heard = self.intact = self.bytes = self.gaps = 0
        self._lost = 0
        self._settled = False
        self._mark = self._first
        """This was `next_serial` at the last call of `settle`."""
        self._heard_below_mark = 0
        self._recent = np.full(_RECENT, WRAP // 2, np.uint32)

    @property
    def late(self) -> bool:
        return self.first_heard >= self._opening

    @property
    def sent(self) -> int:
        return self.next_serial - self._first

    def count(self, packets: Packets, link: ChannelEstimator) -> Mended:
        counts = _count(packets, self._recent, self.next_serial, self._mark)
        self.next_serial, clean, damaged, mended, restored, corrected = counts[:6]
        size, gaps, stragglers, lowest = counts[6:]
        self._heard_below_mark += stragglers
        if 0 <= lowest < self._first and self.heard < _RECENT:  # The first overtook others.
            self.first_heard = lowest
            self._first = lowest if self.late else 0
        counters = self._counters
        heard = clean + damaged
        self.heard += heard
        self.intact += clean + restored
        self.bytes += size
        self.gaps += gaps
        counters.packets_intact += clean
        counters.packets_duplicate += len(packets) - heard
        if damaged:
            counters.packets_damaged += damaged
            counters.packets_repaired += restored
        if heard:
            # The estimate guides the search, which meets only what the inner code leaves.
            link.observe_packets(clean + corrected, damaged - corrected, 8 * size // heard)
        return Mended(mended, corrected)

    def add_bytes(self, size: int) -> None:
        """Credits the transfer with the bytes of packets that another counter numbers."""
        self.bytes += size

    def note_serial(self, serial: int) -> None:
        """Takes a notice's serial number, which says how many packets were sent before it."""
        ahead = (serial - self.next_serial) % WRAP
        if ahead < WRAP // 2:
            self.next_serial += ahead

    def settle(self, *, final: bool = False) -> None:
        """Counts as lost what was already missing at the last call, and has not come since.

        The total never falls, so a packet that comes later still offsets a later loss.
        """
        lost = self._mark - self._first - self._heard_below_mark if self._settled else 0
        lost = max(self._lost, self.sent - self.heard if final else lost)
        self._counters.packets_lost += lost - self._lost
        self._lost = lost
        self._settled = True
        self._mark, self._heard_below_mark = self.next_serial, self.heard


@kernel
def _count(packets: Any, recent: Any, next_serial: int, mark: int) -> tuple[int, ...]:
    clean = damaged = mended = restored = corrected = size = gaps = stragglers = 0
    lowest = mark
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
        behind = (mark - packet.serial) % WRAP
        if 0 < behind < WRAP // 2:
            stragglers += 1
            lowest = lowest if packet.mended else min(lowest, mark - behind)
        if packet.state == INTACT and not (packet.mended or packet.corrected):
            clean += 1
        else:
            damaged += 1
            mended += packet.mended
            restored += packet.state == INTACT
            corrected += packet.state == INTACT and not packet.mended
        size += HEADER_SIZE + packet.width
    return next_serial, clean, damaged, mended, restored, corrected, size, gaps, stragglers, lowest
