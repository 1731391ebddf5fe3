"""Sends signs of life for an idle watcher, so that a receiver can tell if it missed a transfer."""

import math

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.kernels.batch import Batch
from fecd.wire.control import SeriesInfo, draft_control
from fecd.wire.fragments import split
from fecd.wire.packets import finish

INTERVAL = 2.0
"""An idle watcher sends a sign of life once in this many seconds, unless its link wants quiet."""


def interval_after(idle: float, pacing: Pacing) -> float:
    """Returns the seconds until the next sign of life, when there has been no work for so long."""
    return max(INTERVAL, min(idle, pacing.longest_silence))


class Heartbeat:
    """This `Transmitter` sends series info and no data. Drive it after each `announce`."""

    def __init__(
        self, identity: TransferIdentity, coding: Coding, pacing: Pacing, counters: SendCounters
    ) -> None:
        self._size = coding.control_size
        self.identity = identity
        self._transfer = identity.transfer
        self._sealer = identity.sealer()
        self._signing_key = identity.signing_key
        self.counters = counters
        self.rate = pacing.rate
        self._pacing = pacing
        self._drafts: list[bytes] = []
        self._sent = 0

    @property
    def finished(self) -> bool:
        return not self._drafts

    def limit_rate(self, rate: float) -> None:
        self.rate = rate

    def announce(self, series_info: SeriesInfo) -> None:
        sealer, key = self._sealer, self._signing_key
        draft = draft_control(sealer, self._transfer, self._sent, series_info, signing_key=key)
        self._drafts += split(draft, self._size)
        self._sent += 1

    def poll_transmit(self, now: float) -> Batch | None:
        drafts, self._drafts = self._drafts, []
        self.counters.notices += len(drafts)
        self.counters.wire_bytes += sum(self._pacing.on_wire(len(draft)) for draft in drafts)
        return finish(drafts, 0) if drafts else None

    def deadline(self) -> float:
        return -math.inf
