"""This driver gives each batch of an engine's packets to every UDP destination.

The slowest link that works sets the pace. A link that is down misses its packets, unless all are
down. Then the driver holds the packets. If it keeps copies of recent packets, it lets a link that
is back settle, and starts again from what it sent just before the outage was noticed. With an age
limit it holds packets only so long. Then they count as missed, and it asks the engine for newer.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

from fecd.daemons.daemon import Timer
from fecd.daemons.environment import Environment
from fecd.daemons.send.link.destination import is_data
from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.daemons.send.link.udp.recent_packets import RecentPackets
from fecd.daemons.send.link.udp.route import RouteFollower
from fecd.engine.send.sender import Transmitter
from fecd.kernels.batch import Batch

_TIME_SLICE = 0.002
"""After this many seconds of sending, the event loop gets to handle signals, input and reports."""
_RETRY_QUEUE = 0.001
"""A full queue is tried again after this many seconds, since it soon has room."""
_RETRY_LINK = 0.05
"""A link that is down is tried again after this many seconds, since it seldom returns at once."""
_SETTLE = 0.25
"""The far end of a link that is back is given this many seconds to listen again."""
_SETTLE_GROUP = 1.25
"""A group is given this many seconds, since Linux at the far end may take one to start IPv6.

A single host shows that it has started by answering the neighbour lookup, and a group cannot.
"""
_NEIGHBOUR_PATIENCE = 3.5
"""A neighbour lookup is given this many seconds, since Linux asks three times, a second apart."""
_KERNEL_SHARE = 0.25
"""A batch may spend this share of an age limit in the kernel's queue, and the rest here."""


@runtime_checkable
class DelayListener(Protocol):
    """An engine with these methods is told what an age limit does with its packets."""

    def handle_held(self, seconds: float, now: float) -> None:
        """Some of the latest batch has waited this long for the link, and still waits."""

    def handle_expired(self, packets: int) -> None:
        """The last so many packets of the latest batch never left this host."""


class UdpDriver:
    def __init__(
        self,
        destinations: list[UdpDestination],
        routes: Sequence[RouteFollower],
        recent: RecentPackets | None,
        environment: Environment,
    ) -> None:
        self.destinations = destinations
        self._routes = routes
        self._recent = recent
        self._clock = environment.clock
        self._timer = Timer(self.run, environment)
        self.engine: Transmitter | None = None
        self._finished = asyncio.Event()
        self._after_slice: Callable[[], None] | None = None
        self._batch: Batch | None = None
        """The engine's latest batch stays here until every destination has taken all of it."""
        self._replay: deque[Batch] = deque()
        """After an outage, these batches are sent again ahead of the engine's."""
        self._replay_at = -math.inf
        self._offered = False
        """This is True once the destinations have been handed the batch that goes next."""
        self._settling = False
        """This is True from when the last link goes down until one can be trusted again."""
        self._back_at = math.inf
        self._longest_hold = self._polled_at = math.inf
        self._listener: DelayListener | None = None
        self._rate_limit: float | None = None

    def limit_rate(self, rate: float) -> None:
        self._rate_limit = rate
        if self.engine is not None:
            self.engine.limit_rate(rate)
            self.run_soon()

    def limit_age(self, seconds: float) -> None:
        """Discards packets rather than let them leave this long after the engine gave them.

        It suits only a driver that keeps no recent packets.
        """
        self._longest_hold = (1 - _KERNEL_SHARE) * seconds
        for each in self.destinations:
            each.limit_queue(_KERNEL_SHARE * seconds)

    @property
    def holds_data(self) -> bool:
        """Says whether packets of data wait for a link that is down, or to be sent again."""
        if self._batch is not None and (self._settling or self._replay) and is_data(self._batch):
            return True
        return any(map(is_data, self._replay)) or any(each.holds_data for each in self.destinations)

    async def drive(
        self,
        engine: Transmitter,
        after_slice: Callable[[], None] | None = None,
        missed: MissedPackets | None = None,
    ) -> None:
        self.engine = engine
        if self._rate_limit is not None:
            engine.limit_rate(self._rate_limit)
        self._after_slice = after_slice
        limited = self._longest_hold < math.inf
        self._listener = engine if limited and isinstance(engine, DelayListener) else None
        self._finished.clear()
        for each in self.destinations:
            each.missed = missed
        try:
            self.run()
            await self._finished.wait()
        finally:
            left = any(map(is_data, filter(None, [self._batch, *self._replay])))
            for each in self.destinations:
                if left:
                    each.lose_pass()
                each.lose_pass_if_unanswered()
                each.missed = None
            self.engine = self._batch = None
            self._offered = False
            self._replay.clear()
            if self._recent is not None:
                self._recent.clear()
            self._timer.cancel()

    def when_sent(self, then: Callable[[], None]) -> None:
        if not self.holds_data:
            then()

    def run_soon(self) -> None:
        self._timer.fire_by(0.0, 0.0)

    def check_routes(self) -> None:
        """Looks every route up again, and acts on links that have gone down or come back."""
        now = self._clock.monotonic()
        clear = [route.destination for route in self._routes if route.look(now)]
        if any(each.interrupted for each in self.destinations):
            self._handle_interruption()
            self.run_soon()
        for each in clear:
            if self.engine is None and not each.link_up:  # No send will show that it is back.
                each.come_up(now)

    def run(self) -> None:
        """Sends what is due for at most one time slice, and sets the timer for the rest."""
        engine = self.engine
        if engine is None or self._finished.is_set():
            return
        now = started = self._clock.monotonic()
        while True:
            if self._batch is not None and now - self._polled_at > self._longest_hold:
                self._expire(self._batch)
            if self._batch is None and not self._replay:
                self._batch = engine.poll_transmit(now)
                self._polled_at = now
            wait = self._send_next(engine, now)
            if wait and self._listener is not None:
                self._listener.handle_held(now - self._polled_at, now)
            if engine.finished and self._batch is None and not self._replay:
                self.check_routes()  # The last packets may have gone nowhere.
                if not self._replay:
                    self._finished.set()
                    return
            now = self._clock.monotonic()
            due = now + wait if self._replay or self._batch is not None else engine.deadline()
            if due > now or now - started > _TIME_SLICE:
                break
        self._timer.fire_by(due, now)
        if self._after_slice is not None:
            self._after_slice()

    def _expire(self, batch: Batch) -> None:
        working = [each for each in self.destinations if each.link_up] or self.destinations
        expired = min(len(each.unsent.starts) if each.unsent else 0 for each in working)
        for each in self.destinations:
            if each.unsent is not None and is_data(batch):
                each.skipped += len(each.unsent.starts)
            each.unsent = None
        self._batch = None
        self._offered = False
        if expired and self._listener is not None:
            self._listener.handle_expired(expired)

    def _send_next(self, engine: Transmitter, now: float) -> float:
        """Returns how long to wait before trying again with what is left."""
        if (batch := self._replay[0] if self._replay else self._batch) is None:
            return 0.0
        if self._settling and not self._has_settled(batch, now):
            return _RETRY_LINK
        if not self._offered:
            if self._replay and now < self._replay_at:
                return self._replay_at - now
            self._offered = True
            for each in self.destinations:
                each.unsent = batch
        moving = False
        for each in self.destinations:
            moving |= each.send(now) and each.unsent is not None
        if not all(each.link_up for each in self.destinations) and not self._skip_down_links():
            return _RETRY_LINK
        if any(each.unsent for each in self.destinations):
            return 0.0 if moving else _RETRY_QUEUE
        self._offered = False
        if self._replay:
            self._pay_for(self._replay.popleft(), engine, now)
        else:
            self._batch = None
            if self._recent is not None:
                self._recent.add(batch, now)
        return 0.0

    def _skip_down_links(self) -> bool:
        """Has the links that are down miss this batch. Returns False if no link is up."""
        if any(each.interrupted for each in self.destinations):
            self._handle_interruption()
        down = [each for each in self.destinations if not each.link_up]
        if len(down) == len(self.destinations):
            return False
        for each in down:
            if self._replay:  # It was counted the first time, unless the kernel took it then.
                each.cut_off |= each.holds_data
                each.miss_unsent()
            each.skip()
        return True

    def _handle_interruption(self) -> None:
        recent = self._recent.batches() if self._recent is not None else []
        others_work = any(each.link_up for each in self.destinations)
        uncopied = self._recent is not None and self._recent.is_suspended(self._clock.monotonic())
        lost = others_work and any(map(is_data, recent))
        for each in self.destinations:
            each.cut_off |= each.interrupted and lost
            if each.interrupted and (lost or uncopied):
                each.lose_pass()
            each.interrupted = False
        if self._recent is not None and not others_work:
            self._settling = True
            self._back_at = math.inf
            self._replay = deque(recent)
            self._offered = False

    def _has_settled(self, batch: Batch, now: float) -> bool:
        """Says whether a link can be trusted again.

        One packet tries each link, and has the kernel find the neighbour.
        """
        for each in self.destinations:
            each.note_next_hop(now, silent=False)  # No data is sent until the link has settled.
            tried = each.link_up and self._back_at < math.inf
            each.unsent = None if tried else batch.part(0, 1)
            each.send(now)
            each.unsent = None
        working = [each for each in self.destinations if each.link_up]
        self._back_at = min(self._back_at, now) if working else math.inf
        wait = _SETTLE_GROUP if any(each.to.is_multicast for each in working) else _SETTLE
        if any(each.socket.still_sending for each in working):
            wait = _NEIGHBOUR_PATIENCE
        self._settling = now - self._back_at < wait
        return not self._settling

    def _pay_for(self, batch: Batch, engine: Transmitter, now: float) -> None:
        """Packets that are sent again keep to the rate too, and catch up on a late timer."""
        overhead = max(each.to.frame_overhead for each in self.destinations)
        size = int(batch.sizes.sum()) + overhead * len(batch.sizes)
        engine.counters.wire_bytes += size
        self._replay_at = max(self._replay_at, now - _TIME_SLICE) + 8 * size / engine.rate
