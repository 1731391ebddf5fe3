"""A queue's sender keeps track of who has confirmed each shipment, and of how many must.

A confirmation from an earlier run counts only once its receiver has repeated it, since that host
may have been retired or rebuilt meanwhile. Until then it only spares the host an offer of its own.
With `--expect` it counts at once, since the names show who has been retired, and the ids who has
been rebuilt.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.queue.entries import first_and_more, is_file
from fecd.daemons.send.queue.shipments import ShipmentQueue
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.engine.feedback.audience import Member
from fecd.engine.feedback.poller import Poller
from fecd.engine.feedback.shipment_goal import ShipmentGoal
from fecd.storage.source.queue import Shipment

_MOST_MISSES = 3
"""A receiver has failed a shipment once it lets this many offers pass while it answers others."""


@dataclass
class Progress:
    """This is what this run has learned from its offers of one shipment."""

    offered: bool = False
    failed: set[bytes] = field(default_factory=set)
    """These receivers have failed it, and are not served again until `retry_due`."""
    retry_due: bool = False
    misses: Counter[bytes] = field(default_factory=Counter)
    """This counts the offers that each awaited receiver has let pass since it last answered."""
    answered: set[Destination] = field(default_factory=set)
    explained: bool = False
    """This is True once the user has been told why the shipment is kept."""
    confirmed: dict[bytes, bytes] = field(default_factory=dict)
    """This has the names of the receivers that have confirmed it in this run, by their ids."""
    declined: dict[bytes, bytes] = field(default_factory=dict)
    """Likewise, these receivers have all that they want of it."""
    unsaved: list[bytes] = field(default_factory=list)
    """The confirmations of these receivers are not in the state yet."""


@dataclass(frozen=True)
class Offer:
    """An offer is one stretch of sending a shipment and polling for it."""

    shipment: Shipment
    poller: Poller
    goal: ShipmentGoal
    awaited: set[bytes]
    """These receivers were present when the offer began, and lacked the shipment."""
    is_newest: bool
    began: float
    packets_before: int
    """The sender had sent this many packets of data when the offer began."""

    @property
    def unheard(self) -> set[bytes]:
        return self.awaited - self.goal.heard


class Confirmations:
    """This records what the offers of a queue's shipments have shown, and tells the user.

    Unless hosts are expected, a shipment needs as many as have answered for one in this run.
    """

    def __init__(self, runner: TransferRunner, queue: ShipmentQueue, receivers: Receivers) -> None:
        self._queue = queue
        self._receivers = receivers
        self._roster = receivers.roster
        self._destinations = runner.uplink.destinations
        self._console = runner.daemon.console
        self._clock = runner.daemon.environment.clock
        self.progress: defaultdict[Shipment, Progress] = defaultdict(Progress)
        self.present: set[bytes] = set()
        """These receivers have answered, and have let no offer pass since."""
        # An earlier run that left a shipment open was waiting for more receivers than it had.
        most_confirmed = max((len(each.confirmed) for each in queue.pending()), default=0)
        self._wanted = self._receivers.expected or most_confirmed + 1

    def lacks(self, receiver: bytes, shipment: Shipment) -> bool:
        failed = self.progress[shipment].failed
        return receiver not in shipment.confirmed and receiver not in failed

    def present_and_lacking(self, shipment: Shipment) -> set[bytes]:
        return {receiver for receiver in self.present if self.lacks(receiver, shipment)}

    def next_numbers(self, receivers: set[bytes], pending: list[Shipment]) -> dict[bytes, float]:
        """Returns the number of the shipment that each receiver needs next, if it needs any.

        The number is infinite for a shipment that has yet to be formed.
        """
        numbers = dict.fromkeys(receivers, math.inf) if self._queue.backlog.can_ship else {}
        unplaced = set(receivers)
        for shipment in pending:
            lacking = {receiver for receiver in unplaced if self.lacks(receiver, shipment)}
            numbers |= dict.fromkeys(lacking, shipment.number)
            unplaced -= lacking
        return numbers

    def may_succeed(self, shipment: Shipment) -> bool:
        """Says whether a shipment could be done without the receivers that have failed it."""
        progress = self.progress[shipment]
        if self._roster.expected:
            entries = (self._roster.entries.get(each) for each in progress.failed)
            failed = {e.receiver: e.name for e in entries if e and e.name in self._roster.expected}
            return not failed or bool(self._roster.absent_from(shipment.confirmed | failed))
        settled = progress.confirmed.keys() | progress.failed
        return not progress.failed or len(settled) < self._wanted

    def handle_answer(self, offer: Offer, origin: Destination) -> None:
        self.progress[offer.shipment].answered.add(origin)
        self.update_least(offer)

    def update_least(self, offer: Offer) -> None:
        """Without `--receivers`, each destination must answer, though two may lead to one host."""
        if self._receivers.expected is not None:
            return
        audience = offer.goal.audience
        self._wanted = max(self._wanted, audience.takers)
        if self._queue.removes:  # A newcomer must not stand in for a host that is away.
            absent = self._roster.takers - audience.members.keys()
            self._wanted = max(self._wanted, audience.takers + len(absent))
        any_silent = bool(self._silent_destinations(offer.shipment))
        offer.goal.least = max(self._wanted, audience.takers + any_silent)

    def _silent_destinations(self, shipment: Shipment) -> list[Destination]:
        answered = self.progress[shipment].answered
        return [each for each in self._destinations if each not in answered]

    def record_answers(self, offer: Offer, failed: set[bytes]) -> None:
        shipment, progress = offer.shipment, self.progress[offer.shipment]
        for receiver in offer.goal.heard:
            member = offer.poller.members[receiver]
            progress.misses.pop(receiver, None)
            member.failed = receiver in failed
            newly_done = member.done and receiver not in shipment.confirmed
            newly_failed = member.failed and receiver not in progress.failed
            if (newly_done and shipment.items) or newly_failed:
                self._receivers.announce(receiver, member)
            progress.declined.pop(receiver, None)
            if member.declined:
                progress.declined[receiver] = member.name
            if member.done:
                progress.confirmed[receiver] = member.name
            elif self._roster.expected:  # It was rebuilt with its old id, if it had confirmed.
                shipment.confirmed.pop(receiver, None)
            if newly_done:
                shipment.confirmed[receiver] = member.name
                progress.unsaved.append(receiver)
        self.present |= offer.goal.heard

    def record_misses(self, offer: Offer) -> set[bytes]:
        """Returns the receivers that have now let too many offers of the shipment pass."""
        progress, now = self.progress[offer.shipment], self._clock.monotonic()
        self.present -= offer.unheard
        progress.misses.update(offer.unheard)
        missed = {each for each, count in progress.misses.items() if count >= _MOST_MISSES}
        for receiver in sorted(missed & self._roster.takers - progress.failed):
            if entry := self._roster.entries.get(receiver):
                self._receivers.announce(receiver, Member(entry.name, now, now, failed=True))
        return missed

    def say_why_kept(self, offer: Offer) -> None:
        shipment, progress = offer.shipment, self.progress[offer.shipment]
        files = list(filter(is_file, shipment.items.values()))
        if files and not (progress.explained or self.present_and_lacking(shipment)):
            progress.explained = True
            text = f"keeping {first_and_more(files)} queued: {self._why_kept(offer)}"
            self._console.warn("queued", text, varies=True)

    def _why_kept(self, offer: Offer) -> str:
        shipment, receivers = offer.shipment, self._receivers
        answered, wanted = bool(self.progress[shipment].answered), self._wanted
        if receivers.expected is None:
            if not (answered or shipment.confirmed):
                wanted = 0
            elif answered and (silent := self._silent_destinations(shipment)):
                text = f"no receiver answered from {', '.join(str(each.to) for each in silent)}"
                lacking = receivers.fleet.view.who_lacks(shipment.confirmed)
                return "; ".join([text, *lacking, receivers.fleet.why_no_answer(silent)])
        return receivers.describe_shortfall(offer.goal.audience, wanted, answered=answered)
