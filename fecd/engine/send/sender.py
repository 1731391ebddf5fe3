"""Does what the senders of files and of streams have in common: pacing, numbering and notices."""

import math
from abc import ABC, abstractmethod
from itertools import chain
from typing import Protocol

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import SendLimits
from fecd.engine.send.notice_gate import NoticeGate
from fecd.engine.send.pacer import Pacer
from fecd.kernels.batch import Batch
from fecd.wire.control import Control, Notice, SeriesInfo, Sizes, draft_control
from fecd.wire.fragments import split
from fecd.wire.inner import protect
from fecd.wire.packets import finish

NOTICE_INTERVAL = 0.25
"""Without feedback, regular notices are at least this many seconds apart."""
NOTICE_SHARE = 0.02
"""On a slow link, periodic notices take no more than this share of the rate."""
FAREWELL_INTERVAL = 0.01
"""The farewells, which are the notices that end a transfer, are this many seconds apart."""


class Transmitter(Protocol):
    """Call `poll_transmit` until it returns None, then again at `deadline` or after any input."""

    counters: SendCounters
    rate: float

    @property
    def finished(self) -> bool: ...

    def poll_transmit(self, now: float) -> Batch | None: ...

    def deadline(self) -> float: ...

    def limit_rate(self, rate: float) -> None:
        """Replaces the rate of the pacing that the transmitter was made with."""


class TransferSender(ABC):
    """This is the `Transmitter` of one transfer. A subclass supplies the notices and the data."""

    def __init__(
        self,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        limits: SendLimits,
    ) -> None:
        self.identity = identity
        self.coding = coding
        self.counters = counters
        self.rate = pacing.rate
        self._overhead = pacing.overhead
        self._sealer = identity.sealer()
        self._pacer = Pacer(pacing, limits.catch_up)
        self._gate = NoticeGate(limits.catch_up)
        self._serial = 0
        self._notices = 0
        self._notice_due = -math.inf
        self._farewells = self._all_farewells = limits.farewells
        self._again = False
        """If True, control messages are marked as those of a repeat."""

    @property
    def finished(self) -> bool:
        return self._farewells == 0

    def poll_transmit(self, now: float) -> Batch | None:
        """Returns the packets to send now. They are valid until the next call."""
        if self.finished or (behind := now - self._pacer.paid_until) < 0:
            return None
        allowance = self._pacer.allowance(now, self.rate)
        if now < self._notice_due:
            batch = self._poll_data(now, allowance)
        elif self._notice_due > -math.inf and self._gate.data_goes_first(behind):
            batch = self._poll_data(now, allowance) or self._poll_notice(now)
        else:
            batch = self._poll_notice(now)
        if batch is not None:
            batch = protect(batch, self.coding.inner) if self.coding.inner else batch
            self.counters.wire_bytes += (size := self._pacer.pay(batch, self.rate))
            self._gate.note_sent(size, backlog=self._data_due() <= now)
        return batch

    def limit_rate(self, rate: float) -> None:
        self.rate = rate

    def _start_again(self) -> None:
        self._farewells = self._all_farewells
        self._pacer.paid_until = self._notice_due = -math.inf

    def deadline(self) -> float:
        return max(self._pacer.paid_until, min(self._notice_due, self._data_due()))

    def _poll_notice(self, now: float) -> Batch:
        notice = self._notice(now)
        messages = [notice, *self._control_messages(notice, now)]
        drafts = [self._draft(message, polls=notice.share > 0) for message in messages]
        self._notices += 1
        self.counters.notices += len(drafts)
        if notice.ended:
            self._farewells -= 1
            self._notice_due = now + FAREWELL_INTERVAL
        else:
            # A poll pays only for itself, since slower polls make a slower transfer. Previews and
            # part ids are never paid for, since they follow few of the notices.
            regular = sum(isinstance(message, SeriesInfo | Sizes) for message in messages)
            paced = chain.from_iterable(drafts[: 1 if notice.share else 1 + regular])
            size = sum(len(draft) + self._overhead for draft in paced)
            interval = self._notice_interval(8 * size / self.rate / NOTICE_SHARE, now)
            self._notice_due = now + interval
            self._gate.note_notice(size / NOTICE_SHARE if interval else 0)
        return finish(list(chain.from_iterable(drafts)), self._serial)

    def _draft(self, message: Control, *, polls: bool) -> list[bytes]:
        """Returns the packet of a message, or else its fragments."""
        draft = draft_control(
            self._sealer,
            self.identity.transfer,
            self._notices,
            message,
            again=self._again,
            signing_key=self.identity.signing_key,
            report_size=self.coding.ceiling * (polls and isinstance(message, Notice)),
        )
        return split(draft, self.coding.control_size)

    def _control_messages(self, notice: Notice, now: float) -> list[Control]:
        """Returns the messages that follow a notice, with at most one of each kind."""
        return []

    def _notice_interval(self, affordable: float, now: float) -> float:
        """Returns the seconds until the next notice, given the fewest that the rate affords."""
        return max(NOTICE_INTERVAL, affordable)

    @abstractmethod
    def _notice(self, now: float) -> Notice: ...

    @abstractmethod
    def _poll_data(self, now: float, allowance: int) -> Batch | None:
        """Returns packets worth up to `allowance` bytes on the wire, and one packet more."""

    @abstractmethod
    def _data_due(self) -> float:
        """Returns the time at which `_poll_data` next has something to do."""
