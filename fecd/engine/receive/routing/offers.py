"""This module passes a mirror's offers on, and answers them with what the output has last said."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import LRUCache

from fecd.engine.feedback.reporter import answer_call
from fecd.engine.receive.events import Event, Obstacle, OfferHeard
from fecd.engine.receive.options import SENDER_GONE, ReceiverOptions
from fecd.engine.receive.routing.answers import answer_with
from fecd.wire.mirror import Offer, Standing
from fecd.wire.packets import Packet
from fecd.wire.roll_call import HostTrouble, RollCall
from fecd.wire.sealing import Opener

_EDITIONS = 512
"""This many editions are remembered, which is two for each tree that an output can have."""


class Answer(NamedTuple):
    """This is how a host answers a mirror's offer.

    The default is the answer of a host that is still looking.
    """

    level: bool = False
    trouble: HostTrouble = HostTrouble.NONE
    progress: int = 0
    standing: Standing = Standing()
    wants: tuple[bytes, ...] = ()
    """Each of these pieces goes into a report of its own."""


@dataclass
class _Edition:
    answer: Answer = Answer()  # noqa: RUF009 (immutable)
    asked_at: float = -math.inf
    acknowledged: bool = False


class Offers:
    def __init__(self, options: ReceiverOptions, events: deque[Event]) -> None:
        self._options, self._events = options, events
        self._editions: LRUCache[bytes, _Edition] = LRUCache(_EDITIONS)

    def handle(
        self, call: RollCall, offer: Offer, packet: Packet, opener: Opener, now: float
    ) -> None:
        identity = self._options.identity
        if not self._options.relates_contents:
            return
        asked = identity is not None and call.first <= call.last
        self._events.append(OfferHeard(offer, opener.signer, asked))
        if identity is None and call.first <= call.last:
            self._events.append(Obstacle.NO_FEEDBACK)
        if identity is None:
            return
        edition = self._editions.setdefault(offer.edition, _Edition())
        level, trouble, progress, standing, wants = edition.answer
        edition.asked_at = now if asked else edition.asked_at
        edition.acknowledged |= level and identity.receiver in offer.acknowledged
        for piece in (wants or [b""]) if call.asks(identity.receiver) else ():
            report = answer_call(
                identity,
                packet.transfer,
                opener.session,
                opener.key,
                packet.packet_index,
                trouble=trouble,
                done=level,
                failed=bool(trouble),
                progress=progress,
                standing=standing._replace(wants=piece),
            )
            self._events += answer_with(report, packet)

    def handle_answer(self, edition: bytes, answer: Answer) -> None:
        known = self._editions.setdefault(edition, _Edition())
        known.answer = answer
        known.acknowledged &= answer.level

    def handle_parcels(self, edition: bytes) -> None:
        """Takes back what was wanted, since some of it has come."""
        if known := self._editions.get(edition):
            known.answer = known.answer._replace(wants=())

    def owes_confirmation(self, now: float) -> bool:
        """Says whether the sender that asked last has yet to hear that this host is level."""
        last = max(self._editions.values(), key=lambda each: each.asked_at, default=None)
        asked = last is not None and now - last.asked_at < SENDER_GONE
        return asked and last is not None and last.answer.level and not last.acknowledged
