"""Keeps count of the packets that a sender owes, because receivers report that they lack them."""

import math
from collections.abc import Callable

import numpy as np

from fecd.engine.send.coding import Coding
from fecd.wire.control import EVERYTHING, Report

_GATHER = 0.02
"""The sender waits this many seconds for more reports, so that one answer serves them all."""
_MOST_ASKED = 1024
"""This many generations are taken from one report. More would not leave before the next."""
_IN_FLIGHT = 1 << 62
"""This lies beyond every notice's index, so no report counts for a generation in a window."""


class RepairRequests:
    """Each generation is owed as many packets as its neediest receiver lacks."""

    def __init__(self, total: int, coding: Coding, source_packets: Callable[[int], int]) -> None:
        self._coding = coding
        self._source_packets = source_packets
        self._owed: dict[int, int] = {}
        self._due = math.inf
        self._complete_from = np.zeros(total, np.int64)
        """For each generation, this is the first notice that followed all its packets.

        A report on an earlier notice may ask for what is on its way.
        """

    def __len__(self) -> int:
        return len(self._owed)

    def clear(self) -> None:
        """Forgets what is owed, and what was on its way."""
        self._owed.clear()
        self._complete_from[:] = 0

    @property
    def due(self) -> float:
        """Returns when the owed packets should leave, or infinity if none are owed."""
        return self._due if self._owed else math.inf

    def handle_report(self, report: Report, frontier: int, now: float) -> bool:
        """Takes in a report, and says whether it asked for anything that is not on its way."""
        due, asked = self.due, 0
        for first, generations, lack in report.needs:
            span = self._complete_from[first : min(first + generations, frontier)]
            for offset in (span <= report.poll).nonzero()[0][: _MOST_ASKED - asked].tolist():
                self._owe(first + offset, lack, report.loss)
                asked += 1
        if asked:
            self._due = min(due, now + _GATHER)
        return asked > 0

    def _owe(self, generation: int, lack: int, loss: float) -> None:
        k = self._source_packets(generation)
        spare = 0 if self._coding.code == "rlc256" else 1 + (lack == EVERYTHING)
        count = round((min(lack, k) + spare) / (1 - min(loss, 0.75)))
        self._owed[generation] = max(self._owed.get(generation, 1), count)

    def for_window(self, room: int, now: float) -> dict[int, int]:
        """Returns the packets that are due, by generation, until they exceed `room` packets."""
        counts: dict[int, int] = {}
        for generation in sorted(self._owed) if now >= self.due else ():
            counts[generation] = self._owed[generation]
            room -= counts[generation]
            if room < 0 or len(counts) >= 8 * self._coding.interleave:
                break
        return counts

    def note_planned(self, generation: int) -> None:
        self._complete_from[generation] = _IN_FLIGHT
        self._owed.pop(generation, None)

    def note_sent(self, generations: list[int], next_notice: int) -> None:
        self._complete_from[generations] = next_notice
