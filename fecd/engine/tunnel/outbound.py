"""The sending half of a connection fits a window's redundancy to the link, and answers requests."""

import math

import numpy as np

from fecd.codes.ring import MOST_ROWS, Reserve
from fecd.engine.send.streams.window_stream import WindowStream, WindowTerms
from fecd.engine.tunnel import policy
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.meters import LossMeter, RoundTrip
from fecd.kernels.arrays import Indexes
from fecd.kernels.batch import Batch
from fecd.wire.window_control import Status

_ANSWER = np.dtype([("number", np.int64), ("at", np.float64), ("last_tries", np.int8)])
"""This records when a packet was last sent again, and how often within its last round trip."""
_ROUNDS_KEPT = 6
"""A packet is kept for requests for this many round trips.

On a short path that spares the cache.
"""
_EARLY = 0.8
"""A repeated request is answered after this share of a step, as timers are not exact."""


class Outbound:
    """The other end asks for packets by number, and this half decides which are worth a copy."""

    def __init__(
        self, terms: WindowTerms, round_trip: RoundTrip, counters: TunnelCounters, reserve: Reserve
    ) -> None:
        self._terms = terms
        self._round_trip = round_trip
        self._counters = counters
        self._step = policy.step_of(terms.latency)
        self.loss = LossMeter()
        protection = policy.protection(terms.latency, math.inf, self.loss, 1)
        self.stream = WindowStream(terms, protection, counters, reserve)
        self._answers = np.zeros(0, _ANSWER)
        self._requested = np.zeros(0, np.int64)
        self._review_at = -math.inf

    def recoverable(self, now: float) -> int:
        """Returns how many of the latest packets are neither acknowledged nor past the budget."""
        encoder = self.stream.encoder
        first = max(encoder.first_since(now - self._terms.latency), self.stream.acknowledged)
        return encoder.sources - first

    def handle_status(self, status: Status, now: float) -> None:
        stream, encoder = self.stream, self.stream.encoder
        if status.heard_up_to > encoder.sources:
            return
        self.loss.handle_status(status)
        stream.acknowledged = max(stream.acknowledged, status.heard_up_to)
        first = encoder.first_since(now - self._terms.latency)
        wanted = [
            np.arange(max(h.start, first), min(h.stop, encoder.sources)) for h in status.holes
        ]
        if wanted:
            self._answer(np.unique(np.concatenate(wanted)), now)

    def _answer(self, numbers: Indexes, now: float) -> None:
        """Queues copies of requested packets, each at most once in a round trip.

        When no further round trip fits a packet's budget, it is sent a few times in quick
        succession.
        """
        if not len(self._answers):
            self._answers = np.full(MOST_ROWS, np.array((-1, 0, 0), _ANSWER))
        places = numbers % MOST_ROWS
        round_trip = min(self._round_trip.bound, self._terms.latency)
        answers = self._answers[places]
        answers[answers["number"] != numbers] = -1, -math.inf, 0
        last_round = now - self._terms.latency + round_trip + 2 * self._step
        is_last = numbers < self.stream.encoder.first_since(last_round)
        hurried = answers["last_tries"] > 0
        due = now - answers["at"] >= np.where(hurried, _EARLY * self._step, round_trip)
        due &= answers["last_tries"] < policy.tries(self.loss)
        answers["number"], answers["at"] = numbers, now
        answers["last_tries"] += is_last
        self._answers[places[due]] = answers[due]
        self._requested = np.union1d(self._requested, numbers[due])

    def due(self) -> float:
        return -math.inf if len(self._requested) else self.stream.due()

    def poll(self, now: float, allowance: int) -> Batch | None:
        stream, encoder, latency = self.stream, self.stream.encoder, self._terms.latency
        if len(self._requested):  # Copies go first, since their data has waited longest.
            timely = self._requested[self._requested >= encoder.first_since(now - latency)]
            count = 1 + max(allowance, 0) // self._terms.packet_size
            chosen, self._requested = timely[:count], timely[count:]
            if len(chosen):
                self._counters.repair_packets += len(chosen)
                self._counters.requested_packets += len(chosen)
                return encoder.copies(chosen)
        if stream.queue and now >= self._review_at:
            packets = (
                encoder.sources - encoder.first_since(now - latency) + stream.queue.next_pieces
            )
            stream.protection = policy.protection(
                latency, self._round_trip.bound, self.loss, packets
            )
            stream.kept_for = min(latency, _ROUNDS_KEPT * (self._round_trip.bound + self._step))
            self._review_at = now + self._step
        return stream.poll(now, allowance)
