"""Moves a sender engine's packets to every destination, on time.

The slowest link that works sets the pace. One that is down misses its packets, unless all are.
Then the pump holds its packets. If it has a history, it lets a link that is back settle, and
starts from what it sent just before the outage was noticed. With an age limit it holds
them only so long. Then they count as missed, and it asks the engine for newer ones.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

from fecd.daemons.daemon import Timer
from fecd.daemons.send.destination import Destination, is_data
from fecd.daemons.send.history import History
from fecd.daemons.send.omissions import Omissions
from fecd.daemons.send.route import RouteFollower
from fecd.engine.send.sender import Transmitter
from fecd.kernels.batch import Batch

_TURN = 0.002
"""Seconds of sending before the loop gets a turn for signals, input and reports."""
_RETRY_QUEUE, _RETRY_LINK = 0.001, 0.05
"""Seconds. A full queue soon has room, and a link that is down seldom returns at once."""
_SETTLE, _SETTLE_GROUP = 0.25, 1.25
"""Seconds for the far end of a link that is back to listen again.

Linux there may take a second to start IPv6. A host shows that it has by answering; a group cannot.
"""
_NEIGHBOUR_PATIENCE = 3.5
"""Seconds. Linux asks for a neighbour's address three times, a second apart."""
_KERNEL_SHARE = 0.25
"""Of an age limit, for the kernel's queue. A batch may spend the rest in the pump."""


@runtime_checkable
class HearsOfDelays(Protocol):
    """An engine that wants to know what an age limit does with its packets."""

    def handle_held(self, seconds: float, now: float) -> None:
        """Some of the latest batch has waited this long for the link, and still waits."""

    def handle_expired(self, packets: int) -> None:
        """The last so many packets of the latest batch never left this host."""


class Pump:
    """Drives one engine at a time."""

    def __init__(
        self,
        destinations: list[Destination],
        routes: Sequence[RouteFollower] = (),
        history: History | None = None,
    ) -> None:
        self.destinations, self._routes, self._history = destinations, routes, history
        self._timer = Timer(self.run)
        self._engine: Transmitter | None = None
        self._finished = asyncio.Event()
        self._after_turn: Callable[[], None] | None = None
        self._batch: Batch | None = None
        """The engine's latest, until every destination has taken all of it."""
        self._again: deque[Batch] = deque()
        """What goes before it, after an outage."""
        self._again_at = -math.inf
        self._offered = False
        """The destinations have the first of those in hand."""
        self._settling = False
        """From when the last link goes down until one can be trusted again."""
        self._back_at = math.inf
        self._longest_hold = self._polled_at = math.inf
        self._listener: HearsOfDelays | None = None

    def limit_age(self, seconds: float) -> None:
        """Discard packets rather than let them leave this long after the engine gave them.

        Nothing is then sent again after an outage.
        """
        self._longest_hold, self._history = (1 - _KERNEL_SHARE) * seconds, None
        for each in self.destinations:
            each.limit_queue(_KERNEL_SHARE * seconds)

    @property
    def holds_data(self) -> bool:
        """Whether packets of data wait for a link that is down, or to be sent again."""
        if self._batch is not None and (self._settling or self._again) and is_data(self._batch):
            return True
        return any(map(is_data, self._again)) or any(each.holds_data for each in self.destinations)

    async def drive(
        self,
        engine: Transmitter,
        after_turn: Callable[[], None] | None = None,
        omissions: Omissions | None = None,
    ) -> None:
        """Send until the engine has finished. Call `run` after giving it any input."""
        self._engine, self._after_turn = engine, after_turn
        limited = self._longest_hold < math.inf
        self._listener = engine if limited and isinstance(engine, HearsOfDelays) else None
        self._finished.clear()
        for each in self.destinations:
            each.omissions = omissions
        try:
            self.run()
            await self._finished.wait()
        finally:
            left = any(map(is_data, filter(None, [self._batch, *self._again])))
            for each in self.destinations:
                if left:
                    each.spoil_pass()
                each.spoil_pass_if_unanswered()
                each.omissions = None
            self._engine, self._batch, self._offered = None, None, False
            self._again.clear()
            if self._history is not None:
                self._history.clear()
            self._timer.cancel()

    def run_soon(self) -> None:
        self._timer.fire_by(0.0, 0.0)

    def check_routes(self) -> None:
        clear = [route.destination for route in self._routes if route.look()]
        if any(each.interrupted for each in self.destinations):
            self._handle_interruption()
            self.run_soon()
        for each in clear:
            if self._engine is None and not each.link_up:  # no send will show that it is back
                each.come_up()

    def run(self) -> None:
        engine = self._engine
        if engine is None or self._finished.is_set():
            return
        now = started = time.monotonic()
        while True:
            if self._batch is not None and now - self._polled_at > self._longest_hold:
                self._expire(self._batch)
            if self._batch is None and not self._again:
                self._batch, self._polled_at = engine.poll_transmit(now), now
            wait = self._send_next(engine, now)
            if wait and self._listener is not None:
                self._listener.handle_held(now - self._polled_at, now)
            if engine.finished and self._batch is None and not self._again:
                self.check_routes()  # the last packets may have gone nowhere
                if not self._again:
                    self._finished.set()
                    return
            now = time.monotonic()
            due = now + wait if self._again or self._batch is not None else engine.deadline()
            if due > now or now - started > _TURN:
                break
        self._timer.fire_by(due, now)
        if self._after_turn is not None:
            self._after_turn()

    def _expire(self, batch: Batch) -> None:
        working = [each for each in self.destinations if each.link_up] or self.destinations
        expired = min(len(each.unsent.starts) if each.unsent else 0 for each in working)
        for each in self.destinations:
            if each.unsent is not None and is_data(batch):
                each.skipped += len(each.unsent.starts)
            each.unsent = None
        self._batch, self._offered = None, False
        if expired and self._listener is not None:
            self._listener.handle_expired(expired)

    def _send_next(self, engine: Transmitter, now: float) -> float:
        """Returns how long to wait before trying again with what is left."""
        if (batch := self._again[0] if self._again else self._batch) is None:
            return 0.0
        if self._settling and not self._has_settled(batch, now):
            return _RETRY_LINK
        if not self._offered:
            if self._again and now < self._again_at:
                return self._again_at - now
            self._offered = True
            for each in self.destinations:
                each.unsent = batch
        moving = False
        for each in self.destinations:
            moving |= each.send(now) and each.unsent is not None
        if not all(each.link_up for each in self.destinations) and not self._pass_over_the_down():
            return _RETRY_LINK
        if any(each.unsent for each in self.destinations):
            return 0.0 if moving else _RETRY_QUEUE
        self._offered = False
        if self._again:
            self._pay_for(self._again.popleft(), engine, now)
        else:
            self._batch = None
            if self._history is not None:
                self._history.add(batch, now)
        return 0.0

    def _pass_over_the_down(self) -> bool:
        """Says whether there is another to carry on with."""
        if any(each.interrupted for each in self.destinations):
            self._handle_interruption()
        down = [each for each in self.destinations if not each.link_up]
        if len(down) == len(self.destinations):
            return False
        for each in down:
            if self._again:  # counted the first time, unless the kernel took it then
                each.cut_off |= each.holds_data
                each.omit_unsent()
            each.skip()
        return True

    def _handle_interruption(self) -> None:
        recent = self._history.batches() if self._history is not None else []
        others_work = any(each.link_up for each in self.destinations)
        uncopied = self._history is not None and self._history.is_resting(time.monotonic())
        lost = others_work and any(map(is_data, recent))
        for each in self.destinations:
            each.cut_off |= each.interrupted and lost
            if each.interrupted and (lost or uncopied):
                each.spoil_pass()
            each.interrupted = False
        if self._history is not None and not others_work:
            self._settling, self._back_at = True, math.inf
            self._again, self._offered = deque(recent), False

    def _has_settled(self, batch: Batch, now: float) -> bool:
        """One packet tries each link, and has the kernel find the neighbour."""
        for each in self.destinations:
            each.note_next_hop(silent=False)  # until it has settled, the data is held back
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
        self._again_at = max(self._again_at, now - _TURN) + 8 * size / engine.rate
