"""What the two ends of a tunnel have alike: both halves of the traffic, and the statuses."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from fecd.codes.ring import Reserve
from fecd.engine.send.coding import Pacing
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.engine.send.pacer import Pacer
from fecd.engine.send.streams.window_stream import WindowTerms
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.inbound import Inbound
from fecd.engine.tunnel.meters import RoundTrip
from fecd.engine.tunnel.outbound import Outbound
from fecd.engine.tunnel.policy import BUSY_INTERVAL
from fecd.kernels.arrays import Indexes
from fecd.kernels.batch import Batch
from fecd.wire.control import draft_control
from fecd.wire.packets import finish
from fecd.wire.sealing import Opener, Sealer
from fecd.wire.window_control import COOKIE_SIZE, DEFAULT_LATENCY, MAX_HOLES, Status
from fecd.wire.window_record import TUNNEL_PREFIX

_IDLE_INTERVAL = 2.0
"""Seconds between statuses while no data flows. That keeps a NAT open."""
SILENCE = 3.5 * _IDLE_INTERVAL
"""Seconds without a word after which the other end counts as gone."""
_PROMPT = 0.01
"""Seconds between the statuses that the other end's packets can call for."""
_FIRST_WAIT = 1.0
"""Seconds for which datagrams wait for the first connection, whatever the budget."""
_FAREWELLS = 3


@dataclass(frozen=True)
class TunnelOptions:
    """What an end has settled before its first packet."""

    latency: float = DEFAULT_LATENCY
    packet_size: int = DEFAULT_PACKET
    pacing: Pacing = Pacing(math.inf)  # noqa: RUF009 (a tuple)
    key: bytes | None = field(default=None, repr=False)


class Connection:
    """Data leaves only while it is `attached` to a stream of the other end."""

    def __init__(
        self,
        transfer: int,
        sealer: Sealer,
        address: Hashable,
        options: TunnelOptions,
        counters: TunnelCounters,
        reserve: Reserve,
    ) -> None:
        self.transfer, self._sealer, self.address = transfer, sealer, address
        self._options, self._counters, self._reserve = options, counters, reserve
        self.round_trip, self._pacer = RoundTrip(), Pacer(options.pacing.overhead)
        sizes = options.packet_size, TUNNEL_PREFIX
        terms = WindowTerms(transfer, sealer, *sizes, options.latency, options.pacing)
        self.outbound = Outbound(terms, self.round_trip, counters, reserve)
        self.inbound: Inbound | None = None
        self.cookie = bytes(COOKIE_SIZE)
        self.peer_counter, self._peer_status_at = 0, 0.0
        self.heard_at = self._status_at = -math.inf
        self._status_interval = _IDLE_INTERVAL
        self._announced = 0
        """The source packets that the last status told of."""
        self._first_wait_ends = math.inf

    def attach(self, transfer: int, opener: Opener, status: Status, now: float) -> None:
        self.detach(now)
        self.inbound = Inbound(transfer, opener, status, self._counters, self._reserve)
        self.outbound.loss.start_again()
        self._first_wait_ends = min(self._first_wait_ends, now + self._options.latency)
        self._counters.connections_made += 1
        self.speak_within(0.0)

    def detach(self, now: float) -> None:
        if self.inbound is not None:
            self.inbound.release(now)
        self.inbound, self.peer_counter = None, 0

    def speak_within(self, seconds: float = _PROMPT) -> None:
        """Send the next status no later than this after the last."""
        self._status_interval = min(self._status_interval, seconds)

    def handle_status(self, status: Status, counter: int, now: float) -> None:
        assert self.inbound is not None
        self.peer_counter, self._peer_status_at, self.heard_at = counter, now, now
        self.inbound.handle_status(status, now)
        if status.peer == self.transfer and status.echo:
            self.round_trip.handle_echo(status.echo, status.held, now)
            self.outbound.handle_status(status, now)
        else:
            self.speak_within()

    def handle_datagrams(self, batch: Batch, flows: Indexes, now: float) -> None:
        self.outbound.stream.handle_datagrams(batch, flows, now)

    def _longest_wait(self, now: float) -> float:
        return max(self._options.latency, _FIRST_WAIT * (now < self._first_wait_ends))

    def _status_due(self) -> float:
        due = self._status_at + self._status_interval
        if self.inbound is not None:
            due = min(due, self.inbound.status_due(self.round_trip.mean))
        return due

    def deadline(self) -> float:
        """Statuses are small and cannot wait, so the rate holds back only the rest."""
        if self.inbound is None:
            return self._status_due()
        data_due = max(self._pacer.paid_until, self.outbound.due())
        return min(self._status_due(), data_due, self.inbound.expiry())

    def poll_transmit(self, now: float) -> Batch | None:
        stream, rate = self.outbound.stream, self._options.pacing.rate
        stream.drop_datagrams(now - self._longest_wait(now))
        batch, allowance = None, self._pacer.allowance(now, rate)
        if self.inbound is not None and now >= self.inbound.expiry():
            self.inbound.expire(now)
        if now >= self._status_due():
            batch = self._statuses(now)
        elif self.inbound is not None and now >= max(self._pacer.paid_until, self.outbound.due()):
            batch = self.outbound.poll(now, allowance)
            if stream.encoder.sources > self._announced:
                self.speak_within(0.0 if stream.in_tail else BUSY_INTERVAL)
        if batch is not None:
            self._counters.wire_bytes += self._pacer.pay(batch, rate)
        return batch

    def close(self, now: float) -> Batch:
        """Give back all memory. Returns the packets that tell the other end."""
        farewell = finish([self._status(now, closing=True) for _ in range(_FAREWELLS)], 0)
        self.detach(now)
        self.outbound.stream.drop_datagrams(math.inf)
        self.outbound.stream.encoder.release()
        return farewell

    def _statuses(self, now: float) -> Batch:
        holes = self.inbound.requests(self.round_trip.mean, now) if self.inbound else []
        shares = [holes[at : at + MAX_HOLES] for at in range(0, max(len(holes), 1), MAX_HOLES)]
        self._status_at, self._status_interval = now, _IDLE_INTERVAL
        self._announced = self.outbound.stream.encoder.sources
        return finish([self._status(now, tuple(share)) for share in shares], 0)

    def _status(self, now: float, holes: tuple[range, ...] = (), *, closing: bool = False) -> bytes:
        stream, options = self.outbound.stream, self._options
        status = Status(
            *(closing, options.packet_size, options.latency, self.cookie),
            *(stream.encoder.sources, self.outbound.recoverable(now)),
            *(stream.encoder.repairs, stream.position),
        )
        if self.inbound is not None:
            losses = self.inbound.decoder.losses
            status = status._replace(
                peer=self.inbound.transfer,
                echo=self.peer_counter,
                held=now - self._peer_status_at,
                heard_up_to=self.inbound.decoder.holes.top,
                expected=losses.sent,
                intact=losses.intact,
                gaps=losses.gaps,
                holes=holes,
            )
        return draft_control(self._sealer, self.transfer, self.round_trip.next_counter(now), status)
