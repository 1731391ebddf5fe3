"""An offerer tells the hosts which version there is, whether or not a round is under way."""

import asyncio
import math
import os
from collections.abc import Callable

from fecd.daemons.daemon import Timer
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.engine.send.files.call_channel import CallChannel
from fecd.engine.send.files.heartbeat import interval_after
from fecd.engine.send.sender import FAREWELL_INTERVAL, NOTICE_SHARE
from fecd.kernels.batch import Batch
from fecd.mirror.sending.snapshot import Snapshot
from fecd.mirror.sending.survey import HostSurvey
from fecd.wire.control import Report
from fecd.wire.mirror import OFFER_SIZE, Offer, short, tree_id
from fecd.wire.roll_call import NOBODY, RollCall
from fecd.wire.shipment import RECEIVER_ID_SIZE

_ONE_WAY_BUSY = 0.25
"""One way, offers are this many seconds apart during a round, and otherwise as signs of life."""
_IDLE_SHARE = 0.25
"""Offers may take this share of a slow link while no round needs it."""


class Offerer:
    """An offerer announces a tree's version to the hosts, again and again.

    With a survey each offer asks some of the hosts how they stand. One way it asks none.
    """

    def __init__(self, runner: TransferRunner, survey: HostSurvey | None) -> None:
        self._runner, self._uplink, self._survey = runner, runner.uplink, survey
        self._clock = runner.daemon.environment.clock
        self._timer = Timer(self._tick, runner.daemon.environment)
        self._run = int.from_bytes(os.urandom(8))
        self._channel: CallChannel | None = None
        self._calls = self._sent_ns = 0
        self._affordable_at = self._idle_since = -math.inf
        self._paid_at_bytes = 0.0
        """Amid data, an offer keeps to its share once the sender has sent this many bytes."""
        self._to_acknowledge: dict[bytes, None] = {}
        self.offer: Offer | None = None
        self.on_answer: Callable[[Destination, Report], None] = lambda *_: None

    def begin(self, snapshot: Snapshot) -> bool:
        """Offers a snapshot from now on, and says whether its version is new."""
        if self.offer is not None and self.offer.version == snapshot.version:
            self.offer = self.offer._replace(place=snapshot.place)
            return False
        name, version = snapshot.top.name, snapshot.version
        self.offer = Offer(tree_id(name), version, self._run, self._next_time(), 0, snapshot.place)
        self._to_acknowledge.clear()
        self._paid_at_bytes = 0.0
        self._runner.daemon.console.event(
            "version",
            f"{os.fsdecode(name)} has version {short(version)}",
            version=short(version),
            files=len(snapshot.files),
            bytes=snapshot.size,
        )
        self.hurry()
        return True

    def hurry(self) -> None:
        self._idle_since = self._clock.monotonic()
        self._timer.fire_by(self._affordable_at, self._clock.monotonic())

    async def repeat(self, copies: int) -> None:
        """Sends the offer several times in a row, and until every level host is acknowledged."""
        while self.offer is not None and (copies > 0 or self._to_acknowledge):
            waiting = dict(self._to_acknowledge)
            self._send(NOBODY)
            if (copies := copies - 1) > 0:
                self._to_acknowledge = waiting
            await asyncio.sleep(FAREWELL_INTERVAL)

    def stop(self) -> None:
        self._timer.cancel()
        self.on_answer = lambda *_: None

    def acknowledge(self, receiver: bytes) -> None:
        self._to_acknowledge[receiver] = None

    def handle_reports(self, origin: Destination, batch: Batch) -> bool:
        """Takes the answers to offers, and passes the rest on. Says whether any was genuine."""
        answers: list[Report] = []
        if self._channel is not None and len(batch.starts):
            answers, batch = self._channel.sort_out(batch)
        for answer in answers:
            self.on_answer(origin, answer)
        return self._runner.handle_reports(origin, batch) or bool(answers)

    def _tick(self) -> None:
        now, survey, sending = self._clock.monotonic(), self._survey, bool(self._runner.engine)
        engine, counters = self._runner.engine, self._uplink.counters
        self._idle_since = now if sending else self._idle_since
        if not survey and engine and engine.sending and counters.wire_bytes < self._paid_at_bytes:
            self._timer.fire_by(now + _ONE_WAY_BUSY, now)  # The link is slower than the rate.
            return
        size = self._send(survey.call(self._calls) if survey else NOBODY)
        self._paid_at_bytes = counters.wire_bytes + size / NOTICE_SHARE * sending
        share = NOTICE_SHARE if sending else _IDLE_SHARE
        self._affordable_at = now + 8 * size / (self._uplink.pacing.rate * share)
        idle = interval_after(now - self._idle_since, self._uplink.pacing)
        interval = _ONE_WAY_BUSY if sending else idle
        interval = survey.interval(now, sending=sending) if survey else interval
        self._timer.fire_by(max(now + interval, self._affordable_at), now)

    def _send(self, call: RollCall) -> int:
        """Returns the bytes that the offer takes on the wire."""
        assert self.offer is not None
        uplink = self._uplink
        if self._channel is None or not uplink.keys.are_current(self._channel.identity):
            self._channel = CallChannel(uplink.new_identity(), uplink.coding, uplink.counters)
        room = self._channel.room - -(-OFFER_SIZE // RECEIVER_ID_SIZE)
        acknowledged = tuple(self._to_acknowledge)[:room]
        for receiver in acknowledged:
            del self._to_acknowledge[receiver]
        offer = self.offer._replace(sent_ns=self._next_time(), acknowledged=acknowledged)
        now = self._clock.monotonic()
        batch = self._channel.pack(call._replace(offer=offer), self._calls, uplink.pacing, now)
        self._calls += 1
        for each in uplink.destinations:
            each.send_call(batch)
        return sum(map(uplink.pacing.on_wire, batch.sizes.tolist()))

    def _next_time(self) -> int:
        """Each is later than the last, even if the clock is set back."""
        self._sent_ns = max(self._clock.time_ns(), self._sent_ns + 1)
        return self._sent_ns
