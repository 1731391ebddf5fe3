"""This module names and counts the transfers that are refused for their signature.

A refusal bars nothing that comes later. Anyone can put an honest transfer's id on a packet, so each
message is judged by its own signature.
"""

import contextlib
from collections import deque

from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Distrusted, Event, Obstacle
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.wire.control import Notice
from fecd.wire.header import Kind, Malformed
from fecd.wire.sealing import BadSignature, Untrusted


class Distrust:
    """This reports and counts the transfers that no trusted key has signed.

    Each refused transfer gets one event, whichever of its packets shows the cause first.
    """

    def __init__(
        self, transfers: TransferTable, counters: ReceiveCounters, events: deque[Event]
    ) -> None:
        self._transfers, self._counters, self._events = transfers, counters, events

    def note_unsigned(self, number: int, packets: int, *, of_stream: bool) -> None:
        """Notes packets that were dropped unread. A few of those are taken for strays."""
        self._note(Distrusted(number, b"", of_stream=of_stream), packets)

    def note_failure(self, number: int, error: BadSignature | Untrusted, kind: int) -> None:
        """Notes a well sealed message of this kind that no trusted key has signed."""
        if isinstance(error, BadSignature):
            self._note(Distrusted(number, None), None)
            return
        refusal = Distrusted(number, error.signer, of_stream=kind == Kind.WINDOW)
        with contextlib.suppress(Malformed):
            if kind == Kind.NOTICE:
                notice = Notice.unpack(error.message)
                refusal = refusal._replace(notice=notice, of_stream=notice.kind != Kind.FILES)
        self._note(refusal, None)

    def _note(self, refusal: Distrusted, packets: int | None) -> None:
        known = self._transfers.files(refusal.transfer)
        if known is not None and known.proven:
            self._events.append(Obstacle.FORGED)
        elif self._transfers.ignored.note(refusal.transfer, packets):
            self._counters.transfers_untrusted += 1
            self._events.append(refusal)
            if known is not None:
                known.refused = True
