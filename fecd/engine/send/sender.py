"""What the file sender and the stream sender share: pacing, numbering and notices."""

import math
from abc import ABC, abstractmethod
from typing import Protocol

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import SendLimits
from fecd.engine.send.pacer import Pacer
from fecd.kernels.batch import Batch
from fecd.wire.control import Control, Notice, SeriesInfo, Sizes, draft_control
from fecd.wire.inner import protect
from fecd.wire.packets import finish

NOTICE_INTERVAL = 0.25
NOTICE_SHARE = 0.02
"""On a slow link, periodic notices take no more than this share of the rate."""
FAREWELLS, FAREWELL_INTERVAL = 8, 0.01
OPENING_NOTICES = 3


class Transmitter(Protocol):
    """Call `poll_transmit` until it returns None, then again at `deadline` or after any input."""

    counters: SendCounters
    rate: float

    @property
    def finished(self) -> bool: ...

    def poll_transmit(self, now: float) -> Batch | None: ...

    def deadline(self) -> float: ...


class Sender(ABC):
    """The `Transmitter` of one transfer."""

    def __init__(
        self,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        limits: SendLimits | None = None,
    ) -> None:
        self.identity, self.coding, self.counters = identity, coding, counters
        self.rate = pacing.rate
        self._overhead = pacing.overhead
        self._sealer = identity.sealer()
        self._pacer = Pacer(pacing.overhead, limits.catch_up if limits else None)
        self._serial = 0
        self._notices = 0
        self._notice_due = -math.inf
        self._notice_planned = math.inf
        """When the next one is due, unless something brings it forward."""
        self._farewells = self._all_farewells = limits.farewells if limits else FAREWELLS
        self._again = False

    @property
    def finished(self) -> bool:
        return self._farewells == 0

    def poll_transmit(self, now: float) -> Batch | None:
        """The packets to send now. They are valid until the next call."""
        if self.finished or now < self._pacer.paid_until:
            return None
        allowance = self._pacer.allowance(now, self.rate)
        batch = self._poll_notice(now) if now >= self._notice_due else None
        batch = batch or self._poll_data(now, allowance)
        if batch is not None:
            batch = protect(batch, self.coding.inner) if self.coding.inner else batch
            self.counters.wire_bytes += self._pacer.pay(batch, self.rate)
        return batch

    def _start_again(self) -> None:
        self._farewells = self._all_farewells
        self._pacer.paid_until = self._notice_due = -math.inf

    def deadline(self) -> float:
        return max(self._pacer.paid_until, min(self._notice_due, self._data_due()))

    def _poll_notice(self, now: float) -> Batch:
        notice = self._notice(now)
        about = self._sealer, self.identity.transfer, self._notices
        messages = notice, *self._control_messages(notice, now)
        drafts = [draft_control(*about, message, again=self._again) for message in messages]
        self._notices += 1
        self.counters.notices += len(drafts)
        if notice.ended:
            self._farewells -= 1
            self._notice_due = now + FAREWELL_INTERVAL
        else:
            # A slower poll is a slower transfer, and previews and ids follow few of the notices.
            usual = 1 + (not notice.share) * sum(
                isinstance(m, SeriesInfo | Sizes) for m in messages
            )
            paced = drafts[:usual]
            cost = 8 * sum(len(draft) + self._overhead for draft in paced) / self.rate
            self._notice_due = now + self._notice_interval(cost / NOTICE_SHARE, now)
            self._notice_planned = self._notice_due
        return finish(drafts, self._serial)

    def _control_messages(self, notice: Notice, now: float) -> list[Control]:
        """What follows a notice, one message of each kind at most."""
        return []

    def _notice_interval(self, affordable: float, now: float) -> float:
        return max(NOTICE_INTERVAL, affordable)

    @abstractmethod
    def _notice(self, now: float) -> Notice: ...

    @abstractmethod
    def _poll_data(self, now: float, allowance: int) -> Batch | None:
        """Packets worth `allowance` bytes on the wire, and one more."""

    @abstractmethod
    def _data_due(self) -> float:
        """When `_poll_data` next has something to do."""
