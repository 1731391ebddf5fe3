"""A sender tells the user, once, if a stream's generations close too short for its settings."""

import math
from typing import NamedTuple

from fecd.engine.send.coding import Coding
from fecd.engine.send.counters import SendCounters

_SECONDS = 2.0
"""A stream is judged over at least this many seconds."""
_GENERATIONS = 10
"""A stream is judged over at least this many generations."""
_WELL_ABOVE = 1.5
"""Repair packets are too many beyond this multiple of their share in a full generation."""
_MARGIN = 0.05
"""This share is allowed on top of that multiple."""
_SHORT = 0.5
"""Generations are short if on average they hold less than this share of K."""


class _Reading(NamedTuple):
    time: float
    sources: int
    repairs: int
    generations: int


class StreamAdvice:
    """This advice comes from the counters of a stream that is coded in generations."""

    def __init__(
        self, counters: SendCounters, coding: Coding, flush: float, usual_flush: float
    ) -> None:
        self._counters = counters
        self._coding = coding
        self._flush = flush
        self._needed_flush = usual_flush * coding.interleave
        """With this flush, each generation is as long as one that is not interleaved."""
        self._start: _Reading | None = None
        self._said_cost = False
        self._said_interleave = coding.interleave == 1 or flush >= self._needed_flush
        self._said_interleave |= math.isclose(flush, self._needed_flush)

    def look(self, now: float) -> list[str]:
        """Returns what is to be said now. Call it several times a second."""
        counters, coding = self._counters, self._coding
        reading = _Reading(
            now, counters.source_packets, counters.repair_packets, counters.generations
        )
        if self._start is None or reading.sources == self._start.sources:
            self._start = reading
        seconds, sources, repairs, generations = (
            later - earlier for later, earlier in zip(reading, self._start, strict=True)
        )
        if seconds < _SECONDS or generations < _GENERATIONS:
            return []
        self._start = reading
        if sources / generations >= _SHORT * coding.k:
            return []
        advice = []
        usual = max(coding.redundancy, coding.repair_for(coding.k) / coding.k)
        if not self._said_cost and repairs / sources > _WELL_ABOVE * usual + _MARGIN:
            self._said_cost = True
            advice.append(self._cost(repairs / sources, sources / generations))
        if not self._said_interleave:
            self._said_interleave = True
            advice.append(self._interleave())
        return advice

    def _cost(self, share: float, size: float) -> str:
        return (
            f"spending {share:.0%} on repair packets, not the {100 * self._coding.redundancy:g}% "
            f"of --redundancy, since generations close with about {size:.0f} of their "
            f"{self._coding.k} packets; with --latency the share is exact"
        )

    def _interleave(self) -> str:
        flush = 1e3 * self._needed_flush
        return (
            f"--interleave {self._coding.interleave} gains nothing against outages, since --flush "
            f"closes its generations after {1e3 * self._flush:g} ms; it needs --flush {flush:g}ms "
            f"and a receiver with --deadline {2 * flush:g}ms, or better, use --latency {flush:g}ms "
            "in its place"
        )
