"""Tells the user when files leave well under `--rate`, and why."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from cachetools import LRUCache

from fecd.daemons.console import Console
from fecd.engine.feedback.poller import Brake
from fecd.engine.rate.control import Cause
from fecd.units import format_rate

_PERIOD = 5.0
"""The pace is judged over this many seconds of sending, which outlasts the search at the start."""
_PACKETS = 100
"""It is also judged over the time that this many packets take at `--rate`."""
_WELL_UNDER = 0.6
"""A pace under this share of a rate is well under it. A link that is shared fairly gives half."""
_OFTEN = 1 / 3
"""Receivers are blamed if they held the rate down this share of the time, between searches."""
_MOSTLY = 2 / 3
"""One receiver is blamed alone if it had this share of that time."""
_REMINDER = 3600.0
"""The same receiver, or this host, is named at most once in this many seconds."""
_MOST_NAMED = 1024
"""So many of those are remembered."""
_CAUSES = {
    Cause.QUEUE: "packets queue up on the way to {}, or at that host",
    Cause.LOSS: "more packets are lost on the way to {} at a higher rate",
    Cause.CONTENTION: "other traffic shares the way to {}",
}
_OWN_FAULT = "this host's disk, processor or network interface goes no faster"


class Sample(NamedTuple):
    """A sample says how a transfer stands at a moment when it has packets to send."""

    time: float
    wire_bytes: int
    allowed: float
    """The rate control allows this many bits a second."""
    brake: Brake | None


class _Step(NamedTuple):
    """A step is what happened between two samples."""

    seconds: float
    bits: float
    allowed_bits: float
    brake: Brake | None


def _seconds(steps: Iterable[_Step]) -> float:
    return sum(step.seconds for step in steps)


def _pace(steps: list[_Step]) -> float:
    return sum(step.bits for step in steps) / _seconds(steps)


class PaceWatch:
    def __init__(self, console: Console, rate: float, packet_size: int) -> None:
        self._console = console
        self._rate = rate
        self._period = max(_PERIOD, _PACKETS * 8 * packet_size / rate)
        self._latest: Sample | None = None
        self._steps: list[_Step] = []
        self._seconds = 0.0
        self._named_at: LRUCache[bytes | None, float] = LRUCache(_MOST_NAMED)

    def pause(self) -> None:
        """Notes that the sender has nothing to send, or a reason to wait that the user knows."""
        self._latest = None

    def add(self, sample: Sample) -> None:
        before, self._latest = self._latest, sample
        if before is None or (seconds := sample.time - before.time) <= 0:
            return
        bits = 8 * (sample.wire_bytes - before.wire_bytes)
        allowed = min(before.allowed, sample.allowed) * seconds
        self._steps.append(_Step(seconds, bits, allowed, sample.brake))
        self._seconds += seconds
        if self._seconds >= self._period:
            self._judge(self._steps, sample.time)
            self._steps, self._seconds = [], 0.0

    def _judge(self, steps: list[_Step], now: float) -> None:
        """Without a rate something is always the limit, which matters only if others wait."""
        capped, pace = self._rate < math.inf, _pace(steps)
        if pace >= _WELL_UNDER * self._rate:
            return
        if pace < _WELL_UNDER * sum(step.allowed_bits for step in steps) / self._seconds:
            if capped:
                self._say(None, pace, _OWN_FAULT, now)
            return
        braked = [step for step in steps if step.brake]
        if _seconds(braked) < _OFTEN * self._seconds:
            return
        brakes = [step.brake for step in steps if step.brake]
        [(name, times)] = Counter(brake.name for brake in brakes).most_common(1)
        [(usual, _)] = Counter(brake for brake in brakes if brake.name == name).most_common(1)
        alone = times >= _MOSTLY * len(brakes)
        if capped or (alone and usual.others_wait):
            who = name.decode(errors="replace") + ("" if alone else " and others")
            self._say(name if alone else b"", _pace(braked), _CAUSES[usual.cause].format(who), now)

    def _say(self, key: bytes | None, pace: float, why: str, now: float) -> None:
        if now >= self._named_at.get(key, -math.inf) + _REMINDER:
            self._named_at[key] = now
            under = f", though --rate is {format_rate(self._rate)}" if self._rate < math.inf else ""
            self._console.warn("pace", f"sending at {format_rate(pace)}{under}: {why}", varies=True)
