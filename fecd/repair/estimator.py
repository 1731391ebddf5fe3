"""What the receiver learns of the link's bit errors.

The bit error rate is measured as damaged packets per exposed bit, times wrong bits per damaged
packet. That needs no model of the channel, and holds as well when every packet is damaged as when
few are. The first factor comes from arrivals, the second from packets whose true value is known.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from fecd.kernels.arrays import Slab

MEMORY = 1000
"""Packets after which an observation counts for 1/e of what it did."""
ASSUMED_BURST = 4.0
"""The mean burst until one has been seen. The searches depend on it only weakly."""
_PRIOR_ROWS = 0.1
"""The weight, in damaged rows, of the guess that stands in while no errors are revealed."""


class _Arrivals(NamedTuple):
    intact: float = 0.0
    damaged: float = 0.0
    bits: float = 0.0


class _Errors(NamedTuple):
    rows: float = 0.0
    bits: float = 0.0
    wrong: float = 0.0
    bursts: float = 0.0


class ChannelEstimator:
    """A moving estimate of the bit error rate and the mean burst. Safe to share among threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._arrivals = _Arrivals()
        self._errors = _Errors()
        self._burst = 0.0

    def observe_packets(self, intact: int, damaged: int, bits: int) -> None:
        """Count arriving packets, each of which had `bits` bits exposed to errors."""
        count = intact + damaged
        kept = math.exp(-count / MEMORY)
        with self._lock:
            old = self._arrivals
            self._arrivals = _Arrivals(
                old.intact * kept + intact,
                old.damaged * kept + damaged,
                old.bits * kept + count * bits,
            )
            self._errors = _Errors(*(total * kept for total in self._errors))

    def observe_errors(self, errors: Slab, width: int) -> None:
        """Learn from the XOR of damaged rows with their true values."""
        seen = _count_errors(errors, width)
        if not seen.rows:
            return
        kept = math.exp(-seen.rows / MEMORY)
        with self._lock:
            totals = (old * kept + new for old, new in zip(self._errors, seen, strict=True))
            self._errors = _Errors(*totals)
            self._burst = self._errors.wrong / self._errors.bursts

    @property
    def burst(self) -> float:
        """The mean length of a run of wrong bits, or 0.0 before one has been seen."""
        return self._burst

    @property
    def ber(self) -> float:
        """The share of bits that arrive wrong, or 0.0 before any damage."""
        with self._lock:
            arrivals, errors = self._arrivals, self._errors
        if not arrivals.bits:
            return errors.wrong / errors.bits if errors.bits else 0.0
        # If bursts start independently, the share of intact packets tells how many hit the rest.
        odds = max(arrivals.damaged / (arrivals.intact + 0.5), 1e-9)
        guess = (self._burst or ASSUMED_BURST) * math.log1p(odds) * (1 + odds) / odds
        wrong_per_packet = (errors.wrong + _PRIOR_ROWS * guess) / (errors.rows + _PRIOR_ROWS)
        return min(arrivals.damaged * wrong_per_packet / arrivals.bits, 0.5)


def _count_errors(errors: Slab, width: int) -> _Errors:
    words = np.ascontiguousarray(errors).view(np.uint64)[:, : -(-width // 8)]
    row, at = np.divmod(np.flatnonzero(words != 0), words.shape[1])
    # Swapped, a word holds its bits in the order in which they crossed the channel.
    wrong = words[row, at].byteswap()
    carried = np.where(at > 0, words[row, at - 1].byteswap() << np.uint64(63), np.uint64(0))
    starts = wrong & ~(wrong >> np.uint64(1) | carried)
    wrong_bits = np.bincount(row, np.bitwise_count(wrong))
    bursts = np.bincount(row, np.bitwise_count(starts))
    # A foreign or misfiled row has a burst every four bits, and says nothing about the link.
    usable = (bursts > 0) & (bursts <= width)
    rows = int(np.count_nonzero(usable))
    return _Errors(rows, 8 * width * rows, float(wrong_bits @ usable), float(bursts @ usable))
