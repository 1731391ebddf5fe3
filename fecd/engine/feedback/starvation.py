"""Tells when a receiver hears notices and no data, as behind a path that drops large packets."""

from dataclasses import dataclass

from fecd.wire.control import Report

_PACKETS = 20
"""So many packets in a row must have gone missing. At 50% loss that is one run in a million."""
_POLLS = 4
"""Polls must have come through amid them so many times, which an outage would not allow."""
_SECONDS = 2.0
"""A receiver that had been getting data must have had none for this many seconds.

A full queue also lets only small packets in, but not for so long.
"""
_BUSY_POLLS = 8
"""A receiver that gives no counts must have used no packet by so many polls amid data."""
_ANSWERS = 4
"""Or it must have used none of so many answers to its requests."""


@dataclass(slots=True)
class Starvation:
    """This tells from one receiver's reports on a transfer whether it hears polls and no data."""

    starved: bool = False
    _heard: int = 0
    _sent: int = 0
    _fed_at: float = 0.0
    _missing: int = 0
    _polls: int = 0

    def handle_report(self, report: Report, now: float, *, busy: bool, answers: int) -> None:
        """Takes a report on a poll that was `busy`, after so many `answers` that did not help."""
        if report.done or report.failed:
            self.starved = False
        elif (counts := report.counts) is None:
            self._polls += busy
            tried = self._polls >= _BUSY_POLLS or answers >= _ANSWERS
            self.starved = tried and not report.progress and report.limit is None
        else:
            if counts.heard != self._heard:
                self._heard, self._fed_at, self._missing, self._polls = counts.heard, now, 0, 0
            elif counts.sent > self._sent:
                self._missing += counts.sent - self._sent
                self._polls += 1
            self._sent = counts.sent
            long = not counts.heard or now - self._fed_at > _SECONDS
            self.starved = long and self._missing >= _PACKETS and self._polls >= _POLLS
