"""Tells the user when files leave well under `--rate`, and why."""

import math
from collections import Counter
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


class PaceWatch:
    def __init__(self, console: Console, rate: float, packet_size: int) -> None:
        self._console = console
        self._rate = rate
        self._period = max(_PERIOD, _PACKETS * 8 * packet_size / rate)
        self._latest: Sample | None = None
        self._seconds = self._sent = self._allowed = 0.0
        self._brakes: list[Brake] = []
        self._named_at: LRUCache[bytes | None, float] = LRUCache(_MOST_NAMED)

    def pause(self) -> None:
        """Notes that the sender has nothing to send, or a reason to wait that the user knows."""
        self._latest = None

    def add(self, sample: Sample) -> None:
        before, self._latest = self._latest, sample
        if before is None:
            return
        seconds = sample.time - before.time
        self._seconds += seconds
        self._sent += 8 * (sample.wire_bytes - before.wire_bytes)
        self._allowed += min(before.allowed, sample.allowed) * seconds
        self._brakes += filter(None, [sample.brake])
        if self._seconds >= self._period:
            self._judge(self._sent / self._seconds, self._allowed / self._seconds, sample.time)
            self._seconds = self._sent = self._allowed = 0.0
            self._brakes = []

    def _judge(self, pace: float, allowed: float, now: float) -> None:
        """Without a rate something is always the limit, which matters only if others wait."""
        capped = self._rate < math.inf
        if pace >= _WELL_UNDER * self._rate:
            return
        if pace < _WELL_UNDER * allowed:
            if capped:
                self._say(None, pace, _OWN_FAULT, now)
        elif self._brakes:
            [(name, times)] = Counter(brake.name for brake in self._brakes).most_common(1)
            its = [brake for brake in self._brakes if brake.name == name]
            [(cause, _)] = Counter(brake.cause for brake in its).most_common(1)
            alone = times >= _WELL_UNDER * len(self._brakes)
            if capped or (alone and its[-1].others_wait):
                who = name.decode(errors="replace") + ("" if alone else " and others")
                self._say(name if alone else b"", pace, _CAUSES[cause].format(who), now)

    def _say(self, key: bytes | None, pace: float, why: str, now: float) -> None:
        if now >= self._named_at.get(key, -math.inf) + _REMINDER:
            self._named_at[key] = now
            under = f", though --rate is {format_rate(self._rate)}" if self._rate < math.inf else ""
            self._console.warn("pace", f"sending at {format_rate(pace)}{under}: {why}", varies=True)
