"""An output that takes only one transfer gets the first that proves genuine.

Another that comes meanwhile is a *rival*. It is either a second sender or the first one restarted,
and only time tells which, so its data is held back until the chosen transfer has shown a sign of
life or has failed to.
"""

import math
from enum import Enum, auto

from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.transfer import IncomingTransfer
from fecd.wire.header import Kind

_GONE = 2.0
"""Seconds of silence after which the chosen transfer's sender is taken to have gone."""
_NOTICES_MISSED = 4
"""On a slow link, the silence must also be as long as this many notices take."""
_STRAGGLERS = 0.1
"""Seconds after a rival's start in which a packet of the chosen transfer may be from before it."""


class Verdict(Enum):
    """A verdict says what becomes of a rival."""

    IGNORE = auto()
    """The chosen transfer lives, and the rival's data is lost to this output."""
    TOO_LATE = auto()
    """The chosen transfer was all there before the rival began."""
    FOLLOW = auto()
    """The chosen transfer is dead, and the output goes on with the rival."""
    GIVE_UP = auto()
    """The chosen transfer is dead, and the output cannot go on with the rival."""


class Selector:
    """The selector admits every transfer, or for a single output only the one it has chosen."""

    def __init__(self, options: ReceiverOptions) -> None:
        self._options = options
        self.chosen: IncomingTransfer | None = None
        self._carriers: list[IncomingTransfer] = []
        """These are the chosen transfer, and the others that have the same content."""
        self._rivals: dict[IncomingTransfer, float] = {}
        """Each rival has the time at which it began to wait, or infinity if it came too late."""
        self._turned_away: set[int] = set()
        self._replaced: set[int] = set()
        """These transfers were chosen once, and the output has gone on with another."""

    def shuts_out(self, transfer: int, now: float) -> bool:
        """Says whether to drop a transfer's packets unread."""
        if transfer in self._turned_away:
            return self._complete or now - self._heard_at < self._patience
        return transfer in self._replaced

    def admits(self, transfer: IncomingTransfer, now: float) -> bool:
        """Says whether a transfer's events go to the output now."""
        if not self._options.single or transfer in self._carriers:
            return True
        if self.chosen is None:
            if transfer.proven and not self._options.picky:
                self.choose(transfer)
            return True
        if transfer.content and transfer.content == self.chosen.content:
            self._carriers.append(transfer)
            return True
        if self._options.picky and transfer.finished:
            return True  # The output has declined it, and its sender may yet poll.
        if transfer.proven:
            # Within one batch, a stream's end may be handled before what came ahead of it.
            overlaps = transfer.kind != Kind.FILES and self._heard_at == now
            self._rivals.setdefault(transfer, math.inf if self._complete and not overlaps else now)
        if not (transfer.proven and self._can_follow(transfer)):
            transfer.events.clear()
        return False

    def choose(self, transfer: IncomingTransfer) -> None:
        if self.chosen is not None:
            self._replaced.add(self.chosen.id)
        self._turned_away.discard(transfer.id)
        self.chosen = transfer
        self._carriers = [transfer]

    def turn_away(self, transfer: IncomingTransfer) -> None:
        self._turned_away.add(transfer.id)

    def is_rival(self, transfer: IncomingTransfer) -> bool:
        return transfer in self._rivals

    def poll_verdict(
        self, now: float, *, final: bool = False
    ) -> tuple[IncomingTransfer, Verdict] | None:
        for rival, since in self._rivals.items():
            if verdict := self._verdict(rival, since, now, final):
                del self._rivals[rival]
                return rival, verdict
        return None

    def _verdict(
        self, rival: IncomingTransfer, since: float, now: float, final: bool
    ) -> Verdict | None:
        if since == math.inf:
            return Verdict.TOO_LATE
        if self._complete or self._heard_at > since + _STRAGGLERS:
            return Verdict.IGNORE
        # An outage silences both, so the rival must have been heard while the chosen was not.
        outlived = rival.ended or rival.finished or rival.heard_at > since + self._patience / 2
        pressing = final or rival.losses.bytes > self._options.memory // 2
        if pressing or (outlived and now > since + self._patience):
            return Verdict.FOLLOW if self._can_follow(rival) else Verdict.GIVE_UP
        return None

    def _can_follow(self, rival: IncomingTransfer) -> bool:
        alike = self.chosen is not None and rival.kind == self.chosen.kind != Kind.FILES
        return alike and (self._options.follow or rival.kind == Kind.DATAGRAMS)

    @property
    def undecided(self) -> bool:
        return bool(self._rivals)

    @property
    def _complete(self) -> bool:
        return any(carrier.complete for carrier in self._carriers)

    @property
    def _heard_at(self) -> float:
        return max(carrier.heard_at for carrier in self._carriers)

    @property
    def _patience(self) -> float:
        interval = self._carriers[0].notice_interval
        return max(_GONE, _NOTICES_MISSED * interval) if interval < math.inf else _GONE
