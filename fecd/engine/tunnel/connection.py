"""A connection holds both directions of the traffic between two ends, and sends the statuses."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from fecd.codes.ring import Reserve
from fecd.engine.send.coding import Pacing
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.engine.send.pacer import Pacer
from fecd.engine.send.streams.window_stream import WindowTerms
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.epochs import EpochOpener, EpochSealer
from fecd.engine.tunnel.inbound import Inbound
from fecd.engine.tunnel.meters import RoundTrip
from fecd.engine.tunnel.outbound import Outbound
from fecd.engine.tunnel.policy import BUSY_INTERVAL
from fecd.engine.tunnel.status_timer import StatusTimer
from fecd.kernels.arrays import Indexes
from fecd.kernels.batch import Batch
from fecd.wire.control import draft_control
from fecd.wire.packets import finish
from fecd.wire.window_control import COOKIE_SIZE, DEFAULT_LATENCY, EPOCH_LENGTH, MAX_HOLES, Status
from fecd.wire.window_record import TUNNEL_PREFIX

_PROMPT = 0.01
"""Statuses that the other end's packets call for are at least this many seconds apart."""
_FIRST_WAIT = 1.0
"""Datagrams wait this many seconds for the first connection, whatever the latency budget is."""
_FIRST_SPACINGS = 8
"""On a slow link they wait for this many urgent statuses, twice what the handshake takes."""
_GOVERNED_BURST = 0.003
"""An overloaded path gets at most this many seconds' packets at once, as its queue may be short."""
_FAREWELLS = 3
"""The closing status is sent this many times, since nothing acknowledges it."""


@dataclass(frozen=True)
class TunnelOptions:
    """An end settles these options before its first packet."""

    latency: float = DEFAULT_LATENCY
    packet_size: int = DEFAULT_PACKET
    pacing: Pacing = Pacing(math.inf)  # noqa: RUF009 (it is immutable)
    key: bytes | None = field(default=None, repr=False)
    epoch_length: int = EPOCH_LENGTH
    """Both ends must have the same, so only tests change it."""


@dataclass(eq=False)
class Peer:
    """This is the other end. It outlasts a connection when a client moves to another key."""

    connection: "Connection"


class Connection:
    """A connection sends data only while it is attached to a stream of the other end."""

    def __init__(
        self,
        transfer: int,
        sealer: EpochSealer,
        address: Hashable,
        options: TunnelOptions,
        counters: TunnelCounters,
        reserve: Reserve,
    ) -> None:
        self.transfer = transfer
        self.address = address
        self.peer = Peer(self)
        self._sealer = sealer
        self._options = options
        self._counters = counters
        self._reserve = reserve
        self.round_trip = RoundTrip()
        self._pacer = Pacer(options.pacing, DEFAULT_LIMITS.catch_up)
        terms = WindowTerms(
            transfer, sealer, options.packet_size, TUNNEL_PREFIX, options.latency, options.pacing
        )
        self.outbound = Outbound(terms, self.round_trip, counters, reserve)
        self.inbound: Inbound | None = None
        self.cookie = bytes(COOKIE_SIZE)
        self.peer_counter = 0
        """This is the counter of the other end's latest status."""
        self._peer_status_at = 0.0
        self.heard_at = -math.inf
        self.silent = False
        """This is true while the other end is reported as silent."""
        self.timer = StatusTimer(options.pacing, self.round_trip)
        self._announced = 0
        """The last status said that this many source packets had been sent."""
        self._first_wait_ends = math.inf
        self.key_overused = False
        """This is true once either stream has outlasted a key that the other end cannot change."""

    def attach(self, transfer: int, opener: EpochOpener, status: Status, now: float) -> None:
        """Begins to receive the stream that `status` describes, in place of any other."""
        self.detach(now)
        self.inbound = Inbound(transfer, opener, status, self._counters, self._reserve)
        self._sealer.changes = self._sealer.keyed and status.changes_keys
        self.key_overused = False
        self.outbound.start_again()
        self._first_wait_ends = min(self._first_wait_ends, now + self._options.latency)
        self._counters.connections_made += 1
        self.timer.send_now()

    def detach(self, now: float) -> None:
        if self.inbound is not None:
            self.inbound.release(now)
        self.inbound = None
        self.peer_counter = 0

    def change_pacing(self, pacing: Pacing) -> None:
        self._options = replace(self._options, pacing=pacing)
        self._pacer.paid_until = -math.inf
        self.outbound.change_pacing(pacing)
        self.timer.change_pacing(pacing)

    @property
    def silent_at(self) -> float:
        """The other end counts as gone from this time on, unless it is heard before."""
        return self.heard_at + self.timer.silence

    def send_status_within(self, seconds: float = _PROMPT) -> None:
        """Makes the next status leave this many seconds after the last, if the rate allows."""
        self.timer.send_urgent(seconds)

    def handle_status(self, status: Status, counter: int, now: float) -> None:
        assert self.inbound is not None
        self.peer_counter = counter
        self._peer_status_at = self.heard_at = now
        self.inbound.handle_status(status, now)
        if status.peer == self.transfer and status.echo:
            self.round_trip.handle_echo(status.echo, status.held, now)
            self.outbound.handle_status(status, now)
        else:
            self.send_status_within()
        self.timer.handle_spacing(status.spacing)
        self.outbound.request_delay = self.timer.urgent_gap if self.timer.slow else 0.0
        if self._sealer.keyed and not self._sealer.changes:
            ours = self.outbound.stream.encoder.sources, self.round_trip.counter
            self.key_overused = max(*ours, status.sources, counter) > self._options.epoch_length

    def handle_datagrams(self, batch: Batch, flows: Indexes, now: float) -> None:
        self.outbound.stream.handle_datagrams(batch, flows, now)

    def _longest_wait(self, now: float) -> float:
        if now >= self._first_wait_ends:
            return self._options.latency
        return max(self._options.latency, _FIRST_WAIT, _FIRST_SPACINGS * self.timer.urgent_gap)

    def _status_due(self) -> float:
        """Returns when a status is due. Only on a slow link does it wait for the packet before."""
        timer = self.timer
        due = timer.due
        if self.inbound is not None:
            wanted = self.inbound.status_due(self.round_trip.mean, timer.next_routine)
            due = min(due, max(wanted, timer.next_urgent))
        return max(due, self._pacer.paid_until) if timer.slow else due

    def deadline(self) -> float:
        if self.inbound is None:
            return self._status_due()
        data_due = max(self._pacer.paid_until, self.outbound.due())
        return min(self._status_due(), data_due, self.inbound.expiry())

    def poll_transmit(self, now: float) -> Batch | None:
        outbound = self.outbound
        outbound.drop_late(self._longest_wait(now), now)
        rate = outbound.governor.rate_at(now)
        if outbound.governor.governs:
            self._pacer.paid_until = max(self._pacer.paid_until, now - _GOVERNED_BURST)
        allowance = self._pacer.allowance(now, rate)
        batch = None
        if self.inbound is not None and now >= self.inbound.expiry():
            self.inbound.expire(now)
        if now >= self._status_due():
            batch = self._statuses(now)
        elif self.inbound is not None and now >= max(self._pacer.paid_until, outbound.due()):
            batch = self._poll(now) or outbound.poll(now, allowance)
            if outbound.stream.encoder.sources > self._announced:
                self.timer.send_routine(0.0 if outbound.stream.in_tail else BUSY_INTERVAL)
        if batch is not None:
            size = self._pacer.pay(batch, rate)
            self._counters.wire_bytes += size
            outbound.log.add(size, outbound.stream.encoder.sources, now)
        return batch

    def _poll(self, now: float) -> Batch | None:
        """Returns a status that echoes nothing, if one is due. Any release answers it at once."""
        governor = self.outbound.governor
        if not governor.wants_reports or now < self.timer.next_poll(governor.used):
            return None
        self.timer.polled_at = now
        return finish([self._status(now, poll=True)], 0)

    def close(self, now: float) -> Batch:
        """Gives back all memory, and returns the packets that tell the other end."""
        farewell = finish([self._status(now, closing=True) for _ in range(_FAREWELLS)], 0)
        self.detach(now)
        self.outbound.stream.drop_datagrams(math.inf)
        self.outbound.stream.encoder.release()
        return farewell

    def _statuses(self, now: float) -> Batch:
        holes = self.inbound.requests(self.round_trip.mean, now) if self.inbound else []
        room = MAX_HOLES - self.timer.slow - self._sealer.keyed  # Each remark takes a hole's place.
        if self.timer.slow:  # It affords one status.
            holes = holes[-room:]
        shares = [holes[at : at + room] for at in range(0, max(len(holes), 1), room)]
        self.timer.handle_sent(now)
        self._announced = self.outbound.stream.encoder.sources
        return finish([self._status(now, tuple(share)) for share in shares], 0)

    def _status(
        self,
        now: float,
        holes: tuple[range, ...] = (),
        *,
        closing: bool = False,
        poll: bool = False,
    ) -> bytes:
        stream, options = self.outbound.stream, self._options
        status = Status(
            closing=closing,
            packet_size=options.packet_size,
            latency=options.latency,
            cookie=self.cookie,
            sources=stream.encoder.sources,
            recoverable=self.outbound.recoverable(now),
            repairs=stream.encoder.repairs,
            position=stream.position,
            spacing=self.timer.stated,
            changes_keys=self._sealer.keyed,
        )
        if self.inbound is not None and not poll:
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
        counter = self.round_trip.next_counter(now)
        connected = self.inbound is not None and not self.silent
        sealer = self._sealer.for_status(counter, connected=connected)
        return draft_control(sealer, self.transfer, counter, status)
