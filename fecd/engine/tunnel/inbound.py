"""The receiving half of a connection: a window's decoder, and when to speak of what it has."""

import math

from fecd.codes.ring import MOST_ROWS, Reserve
from fecd.codes.window import SERIALS
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.streams.window_datagrams import DatagramJoiner
from fecd.engine.receive.streams.window_decoder import StreamTerms, WindowDecoder
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.policy import ACK_STEPS, BUSY_INTERVAL, step_of
from fecd.kernels.arrays import Bytes
from fecd.repair.estimator import ChannelEstimator
from fecd.wire.sealing import Opener
from fecd.wire.short import ShortPackets, nearest
from fecd.wire.window_control import MAX_HOLES, Status
from fecd.wire.window_record import TUNNEL_PREFIX, Pieces

_MOST_HOLES = 8 * MAX_HOLES
"""Asked for at once. The latest have the best chance."""
_ACK_AFTER = MOST_ROWS // 4
_PROMPT = 0.001
"""Seconds between statuses, even for a new hole."""
_SETTLE = 1.0


class Inbound:
    """Starts at the first packet that the other end can still bring."""

    def __init__(
        self,
        transfer: int,
        opener: Opener,
        status: Status,
        counters: TunnelCounters,
        reserve: Reserve,
    ) -> None:
        self.transfer, self.opener, self._counters = transfer, opener, counters
        self._latency, self._step, self._reserve = status.latency, step_of(status.latency), reserve
        terms = StreamTerms(transfer, opener, status.packet_size, TUNNEL_PREFIX, status.latency)
        firsts = status.sources - status.recoverable, status.repairs
        sources, repairs = (LossCounter(first, counters, newcomer=True) for first in firsts)
        self.decoder = WindowDecoder(
            terms, (sources, repairs), counters, ChannelEstimator(), reserve, repair=True
        )
        self._joiner, self._charged = DatagramJoiner(), 0
        self._ack_due = math.inf
        self._packet_at = -math.inf
        self._told = self.decoder.holes.top
        """The `heard_up_to` of the last status."""
        self._told_at = self._asked_at = self._settle_at = -math.inf

    def handle_packets(self, data: Bytes, packets: ShortPackets, now: float) -> list[Pieces]:
        datagrams = []
        self._owe_ack(now)
        for numbered in self.decoder.handle_packets(data, packets, now):
            self._joiner.note(numbered)
            datagrams.append(self._joiner.join(numbered))
        self.expire(now)
        return [each for each in datagrams if len(each.prefixes)]

    def _owe_ack(self, now: float) -> None:
        """Only a pause makes the other end doubt, so a steady stream needs few statuses."""
        pause = ACK_STEPS * self._step
        alone = now - self._packet_at > pause
        self._ack_due = now if alone else min(now + pause, self._told_at + BUSY_INTERVAL)
        self._packet_at = now

    def handle_status(self, status: Status, now: float) -> None:
        decoder, repairs = self.decoder, self.decoder.repair_losses
        if status.sources > decoder.holes.top:
            self._owe_ack(now)
        decoder.expect(status.sources, now)
        repairs.note_serial(nearest(status.repairs, repairs.next_serial, SERIALS))
        self._joiner.note_position(status.sources, status.position)
        self.expire(now)

    def expire(self, now: float, *, final: bool = False) -> None:
        decoder, joiner = self.decoder, self._joiner
        crowded = joiner.size != self._charged and not self._reserve(joiner.size - self._charged)
        if crowded:
            self._counters.datagrams_lost += joiner.drop_all()
            self._reserve(-self._charged)
        self._charged = joiner.size
        while hole := decoder.give_up(math.inf if final or crowded else now - self._latency):
            self._counters.datagrams_lost += joiner.give_up(hole)
        self._counters.datagrams_lost += joiner.sweep(decoder.holes.floor)
        if now >= self._settle_at or final:
            self._settle_at = now + _SETTLE
            decoder.losses.settle(final=final)
            decoder.repair_losses.settle(final=final)

    def expiry(self) -> float:
        oldest = next(iter(self.decoder.holes), None)
        return math.inf if oldest is None else oldest.since + self._latency + _PROMPT

    def _timely(self, round_trip: float, now: float) -> float:
        """Holes known since before this time cannot be filled within the budget."""
        return now - self._latency + (round_trip if round_trip < math.inf else 0)

    def status_due(self, round_trip: float) -> float:
        holes = self.decoder.holes
        due = self._ack_due
        if holes.top - self._told >= _ACK_AFTER:
            return self._told_at
        if not holes or self._latency < round_trip < math.inf:
            return due
        if holes.newest.end > self._told:
            return self._told_at + _PROMPT
        again = self._asked_at + self._step
        return min(due, again) if holes.newest.since >= self._timely(round_trip, again) else due

    def requests(self, round_trip: float, now: float) -> list[range]:
        """For a status that is leaving: the new holes, and after each step all that are timely."""
        timely, repeat = self._timely(round_trip, now), now >= self._asked_at + self._step
        holes = [
            range(hole.first, hole.end)
            for hole in self.decoder.holes
            if hole.since >= timely and (repeat or hole.end > self._told)
        ]
        self._asked_at = now if repeat and self.decoder.holes else self._asked_at
        self._told, self._told_at, self._ack_due = self.decoder.holes.top, now, math.inf
        return holes[-_MOST_HOLES:]

    def release(self, now: float) -> None:
        """Give up all holes, and give back the memory."""
        self.expire(now, final=True)
        self._counters.datagrams_lost += self._joiner.drop_all()
        self.decoder.release()
        self._reserve(-self._charged)
