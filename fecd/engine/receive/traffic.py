"""This module judges a receiver's traffic as a whole, for the recovery rate and the goodput."""

import math

from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.loss_counter import LossCounter

_USUAL_PACKET = 1400
"""A packet that could not be read is taken to have had this many bytes, the default size."""
_FEW = 8
"""Fewer unreadable datagrams than this in a row are taken for strays."""
_PAUSE = 10.0
"""Unreadable datagrams that come more than this many seconds apart are not in a row."""
_READABLE = 0.1
"""Traffic is garbage if less than this share of its datagrams can be read."""
_DOUBT = 60.0
"""For this many seconds after data was missed, only what is decoded counts as goodput."""


def packet_size(losses: LossCounter) -> int:
    """Returns the mean bytes in a transfer's packets, by which those that it lacks are weighed."""
    return losses.bytes // losses.heard if losses.heard else _USUAL_PACKET


class TrafficMeter:
    """This counts garbage as missed data, since it belongs to no transfer that could miss it."""

    def __init__(self, counters: ReceiveCounters, *, gets_junk: bool) -> None:
        self._counters, self._gets_junk = counters, gets_junk
        self._datagrams = self._unreadable = self._in_a_row = self._missed = 0
        self._garbage_at = self._missed_at = -math.inf

    def note_datagrams(self, count: int) -> None:
        self._datagrams += count

    def measure(self, now: float) -> None:
        counters = self._counters
        total = counters.packets_wrong_key + (0 if self._gets_junk else counters.packets_invalid)
        unreadable, self._unreadable = total - self._unreadable, total
        datagrams, self._datagrams = self._datagrams, 0
        if datagrams - unreadable > _READABLE * datagrams or now - self._garbage_at > _PAUSE:
            self._in_a_row = 0
        if unreadable and datagrams - unreadable <= _READABLE * datagrams:
            self._in_a_row += unreadable
            self._garbage_at = now
            counters.bytes_missed += unreadable * _USUAL_PACKET * (self._in_a_row >= _FEW)
        if counters.bytes_missed > self._missed:
            self._missed, self._missed_at = counters.bytes_missed, now

    def is_hopeful(self, now: float) -> bool:
        """Says whether the packets that arrive now are likely to be decoded."""
        return now - self._missed_at > _DOUBT
