"""The receiver's half of feedback: when to answer a poll, and with what."""

import math
import random
from dataclasses import dataclass

from fecd.engine.feedback.congestion import LinkMonitor, Totals
from fecd.wire.control import Need, Notice, Report, draft_control, report_context
from fecd.wire.header import WRAP
from fecd.wire.packets import finish
from fecd.wire.sealing import SESSION_SIZE, Sealer

MOST_NEEDS = 120
"""Keeps a report within 1,200 bytes."""
_UNCALIBRATED_PAUSE = 1.0
"""Until the sender has counted its receivers, each reports no more often than this."""
_SENDER_GONE = 10.0
"""Seconds without a poll after which a confirmation is given up: a sender's default patience."""


@dataclass(frozen=True)
class ReceiverIdentity:
    """Who a receiver is to its senders."""

    receiver: bytes
    name: bytes
    chance: random.Random
    """Also the source of session values, so with a key it must be `random.SystemRandom`."""


class Reporter:
    """Answers the polls of one transfer."""

    def __init__(
        self, identity: ReceiverIdentity, transfer: int, session: bytes, key: bytes | None
    ) -> None:
        self._identity, self._transfer = identity, transfer
        own_session = identity.chance.randbytes(SESSION_SIZE)
        self._sealer = Sealer(key, report_context(transfer, session), own_session)
        self._monitor = LinkMonitor()
        self._reports, self._poll = 0, -1
        self._reported_at = self._polled_at = -math.inf
        self._acknowledged = False
        self._limit: int | None = None
        """As last reported."""

    def awaited(self, now: float) -> bool:
        """Whether a sender still waits for this receiver's last word."""
        return now - self._polled_at < _SENDER_GONE and not self._acknowledged

    def handle_poll(
        self, notice: Notice, poll: int, totals: Totals, limit: int | None, *, finished: bool
    ) -> bool:
        """Says whether to `report`. One that holds up the sender in vain does so out of turn."""
        if poll <= self._poll:
            return False
        self._poll, self._polled_at = poll, totals.time
        self._acknowledged |= finished and self._identity.receiver in notice.acknowledged
        self._monitor.sample(totals)
        paused = not notice.calibrated and totals.time - self._reported_at < _UNCALIBRATED_PAUSE
        chosen = self._identity.chance.random() < notice.share
        chosen |= self._limit is not None and self._limit == notice.frontier < (limit or 0)
        return chosen and not (self._acknowledged or notice.ended or paused)

    def report(
        self,
        delivered: bool | None,
        progress: int,
        needs: list[Need],
        limit: int | None = None,
        *,
        declined: bool = False,
    ) -> bytes:
        """`delivered` is None while the transfer is unfinished."""
        report = Report(
            self._identity.receiver,
            self._poll % WRAP,
            done=delivered is True,
            failed=delivered is False,
            congested=self._monitor.congested,
            progress=progress,
            loss=self._monitor.loss,
            arrival_rate=self._monitor.arrival_rate,
            name=self._identity.name,
            needs=tuple(needs),
            limit=limit,
            declined=declined,
        )
        self._limit = limit
        self._reports, self._reported_at = self._reports + 1, self._polled_at
        draft = draft_control(self._sealer, self._transfer, self._reports, report)
        return finish([draft], 0).data.tobytes()
