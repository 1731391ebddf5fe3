"""The confirming schedule offers each of a queue's shipments until enough receivers confirm it.

A shipment that is short of confirmations is parked, and later ones go ahead. A receiver that turns
out to lack a parked one is given that first. With nothing else to do, the schedule offers the
newest shipment, to find such receivers. While some receivers catch up, or wait for their hooks,
they share the sender's time with those that are ahead.
"""

import math
from functools import partial

from cachetools import FIFOCache

from fecd.daemons.send.fleet.stored import StoredRoster
from fecd.daemons.send.queue.shipments import ShipmentQueue
from fecd.daemons.send.schedules.backoff import Backoff
from fecd.daemons.send.schedules.confirmations import Confirmations, Offer
from fecd.daemons.send.schedules.queue_loads import QueueLoads
from fecd.daemons.send.schedules.time_slices import SLICE, TimeSlices
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.poller import Poller
from fecd.engine.feedback.shipment_goal import ShipmentGoal
from fecd.storage.source.queue import Shipment, ShipmentStage

_WAIT_BUSY = 0.3
"""An offer with nothing to do is parked after this many seconds, if other work waits."""
_WAIT_EXPECTING = 2.0
"""It is parked after this many seconds if a receiver that lacks it was heard lately."""
_WAIT_IDLE = 5.0
"""Otherwise a watcher parks it after this many seconds."""
_LEAST_PACKETS = 32
"""An offer that has packets to send gives way only after this many, so that a slow link gains."""
_MOST_PARKED = 256
"""This many parked transfers keep their ids, by which receivers of release 0.1 recognize them."""


class ConfirmingSchedule:
    """This schedule chooses the shipment to offer next, and when to park it."""

    def __init__(self, runner: TransferRunner, queue: ShipmentQueue, receivers: Receivers) -> None:
        self._runner = runner
        self._receivers = receivers
        self._stopping = runner.daemon.stopping
        self._clock = runner.daemon.environment.clock
        self._keys = runner.uplink.keys
        self.queue = queue
        queue.on_revision = self._handle_revision
        self._known = Confirmations(runner, queue, receivers)
        self._progress = self._known.progress
        self._parked: FIFOCache[Shipment, Transfer] = FIFOCache(_MOST_PARKED)
        self._roster = receivers.roster
        self._stored = StoredRoster(self._roster, queue.state, self._clock)
        self._loads = QueueLoads(queue, receivers.fleet)
        self._revision = -1
        self._to_recheck: list[Shipment] = []
        """These shipments may have all the confirmations that they now need."""
        self._last_poller: Poller | None = None
        self._served_at = -math.inf
        self._slices = TimeSlices()
        self._backoff = Backoff()
        """Failed shipments are tried again together, so that they keep their order."""

    async def run(self) -> bool:
        queue = self.queue
        await queue.start()
        self._served_at = self._clock.monotonic()
        choose_retry = self._retry_for_ever if queue.watches else self._retry_within_patience
        while not self._stopping.is_set():
            self._keys.retire_old()
            self._stored.update()
            await queue.settle()
            pending = self._pending()
            self._loads.update()
            shipment = self._satisfied(pending) or self._owed(pending) or queue.form_shipment()
            shipment = shipment or choose_retry(pending)
            if shipment is not None:
                await self._offer(shipment)
            elif queue.watches:
                await queue.backlog.wait_for_changes()
            else:
                break
        self._loads.update()
        self._stored.update(last=True)
        return await queue.finish(lacking=self._receivers.fleet.view.who_lacks())

    def _pending(self) -> list[Shipment]:
        """Returns the shipments that are not done, and forgets those that have been closed."""
        for table in (self._progress, self._parked):
            for shipment in [each for each in table if not self.queue.is_open(each)]:
                del table[shipment]
        return self.queue.pending()

    def _satisfied(self, pending: list[Shipment]) -> Shipment | None:
        """Returns a shipment that the expected hosts have, for a last offer to conclude."""
        roster = self._roster
        if roster.expected and self._revision != roster.revision:
            self._revision, self._to_recheck = roster.revision, pending[::-1]
        while self._to_recheck:
            shipment = self._to_recheck.pop()
            is_pending = self.queue.is_open(shipment) and shipment.stage < ShipmentStage.DONE
            if is_pending and roster.is_satisfied(
                shipment.confirmed, self._progress[shipment].declined
            ):
                return shipment
        return None

    def _owed(self, pending: list[Shipment]) -> Shipment | None:
        """Returns the shipment that is to be offered next, unless that is a new one or none.

        Each present receiver needs the oldest that it lacks. One never offered is owed anyway.
        """
        next_of = self._known.next_numbers(self._known.present, pending)
        oldest = min(next_of.values(), default=math.inf)
        for shipment in pending:
            unsent = shipment.stage == ShipmentStage.NEW and not self._progress[shipment].offered
            if unsent and shipment.number < oldest:
                return shipment
        number = self._slices.choose(next_of, self._clock.monotonic()) if next_of else None
        return next((each for each in pending if each.number == number), None)

    def _retry_within_patience(self, pending: list[Shipment]) -> Shipment | None:
        """Returns the newest shipment, as long as it is worth waiting for receivers."""
        in_time = self._clock.monotonic() - self._served_at < self._receivers.patience
        return pending[-1] if in_time and any(map(self._known.may_succeed, pending)) else None

    def _retry_for_ever(self, pending: list[Shipment]) -> Shipment | None:
        """Returns a shipment that a receiver has failed, if it is time, or else the newest."""
        failed = [each for each in pending if self._progress[each].failed]
        if not failed:
            self._backoff.reset()
        elif self._backoff.poll(self._clock.monotonic()):
            for shipment in failed:
                self._progress[shipment].retry_due = True
        for shipment in failed:
            if (progress := self._progress[shipment]).retry_due:
                progress.retry_due = False
                progress.failed.clear()
                progress.misses.clear()
                self._parked.pop(shipment, None)
                return shipment
        return pending[-1] if pending else None

    async def _offer(self, shipment: Shipment) -> None:
        offer = self._new_offer(shipment)
        audience = offer.goal.audience
        if (transfer := await self._transfer_for(offer)) is None:
            return
        self._loads.update()
        self._receivers.begin_offer([shipment.number], transfer)
        enough = partial(self._should_park, offer, transfer)
        on_answer = partial(self._known.handle_answer, offer)
        await self._runner.run(transfer, enough, on_answer=on_answer, parks=True)
        self._roster.note_takers(key for key, each in audience.members.items() if not each.declined)
        self._receivers.record(audience)
        self._receivers.warn_of_surplus(len(self._roster.takers))
        if self.queue.is_open(shipment):
            self._conclude(offer, transfer)

    def _new_offer(self, shipment: Shipment) -> Offer:
        pending = self._pending()
        earlier = [each for each in pending if each.number < shipment.number]
        awaited = self._known.present_and_lacking(shipment)
        settings, progress = self._receivers.poll_settings(), self._progress[shipment]
        audience = Audience(settings.expected, settings.patience, progress.confirmed)
        if self._roster.expected:
            audience.confirmed_before = shipment.confirmed
            audience.declined_before = progress.declined
        goal = ShipmentGoal(
            audience,
            self._roster,
            awaited=awaited,
            oldest=pending[0].number,
            is_behind=lambda receiver: any(self._known.lacks(receiver, each) for each in earlier),
        )
        poller = Poller(settings, goal)
        served_lately = self._clock.monotonic() - self._served_at < _WAIT_EXPECTING
        if self._last_poller is not None and served_lately:
            poller.carry_on_from(self._last_poller)
        self._last_poller = poller
        is_newest, now = shipment is pending[-1], self._clock.monotonic()
        offer = Offer(shipment, poller, goal, awaited, is_newest, now, self._packets_sent)
        self._known.update_least(offer)
        return offer

    async def _transfer_for(self, offer: Offer) -> Transfer | None:
        transfer = self._parked.pop(offer.shipment, None)
        if transfer and self._keys.are_current(transfer.engine.identity):
            transfer.engine.resume(offer.poller)
            return transfer
        transfer = await self.queue.load(offer.shipment, self.queue.series_info, offer.poller)
        if transfer and offer.shipment.stage == ShipmentStage.SENT:
            transfer.engine.send_on_request()
            transfer.mark_announced()
        return transfer

    async def _should_park(self, offer: Offer, transfer: Transfer) -> bool:
        """Says whether an offer has gone on long enough. It also follows the sources meanwhile."""
        backlog, goal, engine = self.queue.backlog, offer.goal, transfer.engine
        backlog.take_changes()
        now = self._clock.monotonic()
        rested = goal.rested(now)
        if not engine.idle or (goal.heard and not rested):
            self._served_at = now
        if engine.withdrawn or self._should_give_way(offer, transfer, now):
            return True
        if not engine.idle or (goal.has_enough and not goal.behind):
            return False
        if offer.unheard:
            return rested > _WAIT_EXPECTING
        other_work = backlog.can_ship or goal.behind or not offer.is_newest
        if other_work or goal.failed(now) or not self._keys.are_current(engine.identity):
            return rested > _WAIT_BUSY
        return rested > (_WAIT_IDLE if self.queue.watches else _WAIT_EXPECTING)

    @property
    def _packets_sent(self) -> int:
        counters = self._runner.uplink.counters
        return counters.source_packets + counters.repair_packets

    def _should_give_way(self, offer: Offer, transfer: Transfer, now: float) -> bool:
        """Says whether an offer that still serves some receiver should let another go first."""
        shipment, goal, engine = offer.shipment, offer.goal, transfer.engine
        passed = engine.frontier == transfer.content.layout.generations
        if engine.ending or not (passed or shipment.stage == ShipmentStage.SENT):
            return False  # A first pass that is cut short would begin its window again.
        if offer.unheard and now < offer.began + _WAIT_EXPECTING:
            return False
        if not goal.serving(now):  # Those that ask could only store it, and need an older one.
            return not engine.idle and bool(goal.behind)
        done_at = {
            receiver: member.heard_at
            for receiver, member in goal.audience.members.items()
            if member.done and (receiver in self._known.present or receiver in goal.heard)
        }
        others = [each for each in self._pending() if each is not shipment]
        next_of = self._known.next_numbers(set(done_at), others)
        ahead = [done_at[key] for key, number in next_of.items() if number > shipment.number]
        if not ahead:
            return False
        gained = engine.idle or self._packets_sent >= offer.packets_before + _LEAST_PACKETS
        return gained and now >= max(min(ahead), self._slices.began) + SLICE

    def _conclude(self, offer: Offer, transfer: Transfer) -> None:
        """Records what an offer has shown, and then calls its shipment done or parks it."""
        shipment, goal, engine = offer.shipment, offer.goal, transfer.engine
        state, progress = self.queue.state, self._progress[shipment]
        failed = set() if engine.withdrawn else goal.failed(self._clock.monotonic())
        self._known.record_answers(offer, failed)
        complete = goal.complete and engine.ending
        # Without --receivers, the next run waits for one more than the state has of an open one.
        if complete or self._receivers.expected or len(shipment.confirmed) < goal.least:
            for receiver in progress.unsaved:
                state.confirm(shipment, receiver, shipment.confirmed[receiver])
            progress.unsaved.clear()
        if engine.frontier == transfer.content.layout.generations and not engine.abandoned:
            state.advance(shipment, ShipmentStage.SENT)
        if complete:
            state.advance(shipment, ShipmentStage.DONE)
        elif not (engine.withdrawn or self._stopping.is_set()):
            self._park(shipment, transfer, failed | self._known.record_misses(offer))
            if not goal.has_enough:
                self._known.say_why_kept(offer)
            if self._roster.expected and offer.unheard:  # A stranger may be all that it waited for.
                self._to_recheck.append(shipment)

    def _park(self, shipment: Shipment, transfer: Transfer, failed: set[bytes]) -> None:
        progress = self._progress[shipment]
        if failed - progress.failed:
            self._backoff.begin(self._clock.monotonic())
        progress.offered = True
        progress.failed |= failed
        transfer.engine.rest()
        self._parked[shipment] = transfer

    def _handle_revision(self, shipment: Shipment) -> None:
        """A changed shipment needs a new transfer, which those that failed the old one may take."""
        self._parked.pop(shipment, None)
        progress = self._progress[shipment]
        progress.retry_due = bool(progress.failed)
