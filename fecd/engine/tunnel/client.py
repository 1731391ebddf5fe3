"""The client is the end of a tunnel that makes the connection."""

import math
from collections import deque
from collections.abc import Container, Hashable
from dataclasses import replace
from typing import NamedTuple

from fecd.engine.send.coding import TransferIdentity
from fecd.engine.tunnel.connection import Connection, TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import BUSY_WAIT, Change, Changed, End, SealedControl
from fecd.engine.tunnel.epochs import EpochOpener, EpochSealer
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.wire.header import Kind
from fecd.wire.keyring import Keyring
from fecd.wire.sealing import transfer_context
from fecd.wire.short import ShortPackets, query
from fecd.wire.window_control import Challenge, Status, server_context, successor_session

_RETRY = 0.2
"""While the server does not answer, a status leaves once in this many seconds at first."""
_BACK_OFF = 0.1
"""Once the server counts as silent, that pause grows by this share of the further silence.

It stops growing at the interval of an idle tunnel.
"""
_LONG_OUTAGE = 120.0
"""Within this many seconds of silence, a datagram to send brings back the short pause."""
_FIRST_PORT_CHANGE = 10.0
"""After this many seconds of silence the client asks for a new port. The wait then doubles."""
_LAST_PORT_CHANGE = 60.0
"""The wait for a new port stops doubling at this many seconds."""
_BUDGETS_TO_DRAIN = 2
"""A replaced connection stays for this many latency budgets: one to send, and one to repair."""
_ENDED = 4
"""The late statuses of this many replaced connections are not taken for those of a wrong key."""


class _Outgoing(NamedTuple):
    """This connection has the client's previous key, and is closed at `ends_at`."""

    connection: Connection
    identity: TransferIdentity
    ends_at: float


class Client(End):
    """A client has one connection, and keeps trying until the server answers.

    For another key it makes another connection. The old one carries the datagrams until that is
    answered or counts as silent, and then stays to repair its last ones.
    """

    def __init__(
        self,
        identity: TransferIdentity,
        server: Hashable,
        options: TunnelOptions,
        counters: TunnelCounters,
        now: float,
    ) -> None:
        super().__init__(options, counters)
        self._busy_until = -math.inf
        self._outgoing: _Outgoing | None = None
        self._ended: deque[int] = deque(maxlen=_ENDED)
        """These are the server's transfers of connections under earlier keys."""
        self._dial(identity, server, now)

    def _dial(self, identity: TransferIdentity, server: Hashable, now: float) -> None:
        options, counters = self._options, self.counters
        context = transfer_context(identity.transfer)
        sealer = EpochSealer(
            identity.key, context, identity.session, options.epoch_length, counters
        )
        self.connection = Connection(
            identity.transfer, sealer, server, options, counters, self._reserve
        )
        self.connection.heard_at = now
        self._identity = identity
        self._query = query(identity.transfer)
        self._silent_since = self._port_since = now
        self._port_kept_for = _FIRST_PORT_CHANGE
        self._challenged = self._attached = 0
        """A challenge or a new stream that echoes no later status than these may be a replay."""

    def change_key(self, identity: TransferIdentity, now: float) -> None:
        """Connects again under the identity's key. It must have had a key before."""
        replaced, address = self.connection, self.connection.address
        if replaced.inbound is None:
            self._farewells.append((replaced.close(now), address))
        else:
            self._end_outgoing(now)
            self._outgoing = _Outgoing(replaced, self._identity, now + replaced.timer.silence)
        if self._outgoing is not None:
            old = self._outgoing.identity
            assert old.key is not None and identity.key is not None
            session = successor_session(old.key, old.session, identity.key, identity.session)
            identity = replace(identity, session=session)
        self._dial(identity, address, now)

    def _end_outgoing(self, now: float) -> None:
        if self._outgoing is not None:
            connection, self._outgoing = self._outgoing.connection, None
            assert connection.inbound is not None
            self._ended.append(connection.inbound.transfer)
            self._farewells.append((connection.close(now), connection.address))

    @property
    def _open(self) -> list[Connection]:
        """Returns the connection, and after it any that it is replacing."""
        outgoing = self._outgoing
        return [self.connection] if outgoing is None else [self.connection, outgoing.connection]

    @property
    def connections(self) -> list[Connection]:
        return [each for each in self._open if each.inbound is not None and not each.silent][:1]

    def _receiving(self, transfer: int) -> Connection | None:
        for each in self._open:
            if each.inbound is not None and each.inbound.transfer == transfer:
                return each
        return None

    def _apply_pacing(self) -> None:
        for each in self._open:
            each.change_pacing(self._options.pacing)

    @property
    def _port_change_at(self) -> float:
        return self._port_since + self._port_kept_for * self.connection.timer.stretch

    def redirect(self, server: Hashable) -> None:
        """Tries another address from now on, or the same one from a new port."""
        for each in self._open:
            each.address = server
        self.connection.timer.send_now()

    def handle_batch(self, batch: Batch, origin: Hashable, now: float) -> None:
        queries = batch.sizes == len(self._query)
        if queries.any():
            if self.connections and self._query in batch.select(queries).datagrams():
                self.connection.send_status_within()
            batch = batch.select(~queries)
        super().handle_batch(batch, origin, now)

    def _handle_data(
        self, transfer: int, data: Bytes, packets: ShortPackets, origin: Hashable, now: float
    ) -> bool:
        if connection := self._receiving(transfer):
            self._deliver(connection, data, packets, now)
        return connection is not None

    def _handle_control(self, control: SealedControl, origin: Hashable, now: float) -> None:
        if control.transfer in self._ended:
            return
        connection = self._receiving(control.transfer)
        opener = connection.inbound.opener if connection and connection.inbound else None
        opener = opener or self._opener_for(control.transfer)
        message = opener.open(control.kind, control.counter, control.sealed)
        if control.kind == Kind.CHALLENGE:
            self._handle_challenge(Challenge.unpack(message))
            return
        status = Status.unpack(message)
        if (
            not connection
            and (self.connection.round_trip.echoed(status.echo) or 0) > self._attached
        ):
            connection = self.connection
            self._attach(control.transfer, opener, status, now)
        if connection and control.counter > connection.peer_counter:
            self._handle_status(connection, status, control.counter, now)
            if status.closing and connection is not self.connection:
                self._end_outgoing(now)
            elif status.closing:
                self._attached = connection.round_trip.counter
                connection.detach(now)
                self._report(connection, Change.CLOSED)

    def _opener_for(self, transfer: int) -> EpochOpener:
        identity = self._identity
        session = identity.session if self._keyed else b""
        context = server_context(transfer, identity.transfer, session)
        return EpochOpener(Keyring.of(identity.key), context, self._options.epoch_length)

    def _attach(self, transfer: int, opener: EpochOpener, status: Status, now: float) -> None:
        connection, outgoing = self.connection, self._outgoing
        self._attached = connection.round_trip.counter
        connection.silent = False
        connection.attach(transfer, opener, status, now)
        self._report(connection, Change.NEW_KEY if outgoing else Change.CONNECTED)
        if outgoing is not None:
            budgets = _BUDGETS_TO_DRAIN * max(self._options.latency, status.latency)
            round_trip = min(outgoing.connection.round_trip.bound, connection.timer.silence)
            self._outgoing = outgoing._replace(ends_at=now + budgets + round_trip)

    def _handle_challenge(self, challenge: Challenge) -> None:
        connection = self.connection
        if (echo := connection.round_trip.echoed(challenge.echo) or 0) > self._challenged:
            self._challenged = echo
            if challenge.spacing is not None:
                connection.timer.handle_spacing(challenge.spacing)
            if challenge.cookie != connection.cookie:
                connection.timer.send_now()
            connection.send_status_within(_RETRY)
            connection.cookie = challenge.cookie

    def handle_datagrams(
        self, connection: Connection, batch: Batch, flows: Indexes, now: float
    ) -> None:
        if connection.inbound is None and self._outgoing is not None:
            connection = self._outgoing.connection
        if connection.silent and now < connection.heard_at + _LONG_OUTAGE:
            connection.send_status_within(_RETRY)
        if connection.silent and connection.inbound is not None:
            self.counters.datagrams_dropped += len(batch.starts)
        else:
            connection.handle_datagrams(batch, flows, now)

    def poll_transmit(
        self, now: float, busy: Container[Hashable] = ()
    ) -> tuple[Batch, Hashable] | None:
        connection = self.connection
        if connection.address in busy:
            self._busy_until = now + BUSY_WAIT
            return None
        self._busy_until = -math.inf
        if self._outgoing is not None and now >= self._outgoing.ends_at:
            if connection.inbound is None:
                self.events.append(Changed(self._outgoing.connection, Change.KEY_REMOVED))
            self._end_outgoing(now)
        if self._farewells:
            return self._farewells.popleft()
        if self._outgoing is not None and (batch := self._outgoing.connection.poll_transmit(now)):
            return batch, connection.address
        if (now >= connection.silent_at) != connection.silent:
            self._toggle_silence(connection)
            self._silent_since = self._port_since = connection.heard_at
            self._port_kept_for = _FIRST_PORT_CHANGE
        if connection.silent and now >= self._port_change_at:
            self._port_kept_for = min(2 * self._port_kept_for, _LAST_PORT_CHANGE)
            self._port_since = now
            self.events.append(Changed(connection, Change.STILL_SILENT))
        batch = connection.poll_transmit(now)
        if connection.inbound is None or connection.silent:
            overdue = max(now - connection.silent_at, 0.0)
            connection.send_status_within(_RETRY + _BACK_OFF * overdue)
        return None if batch is None else (batch, connection.address)

    def deadline(self) -> float:
        if not self.connection.silent:
            change_at = self.connection.silent_at
        elif self.connection.heard_at > self._silent_since:
            change_at = -math.inf
        else:
            change_at = self._port_change_at
        if self._farewells:
            change_at = -math.inf
        elif outgoing := self._outgoing:
            change_at = min(change_at, outgoing.ends_at, outgoing.connection.deadline())
        return max(min(self.connection.deadline(), change_at), self._busy_until)

    def settled(self) -> bool:
        attached = (each for each in self._open if each.inbound is not None and not each.silent)
        return all(each.outbound.due() == math.inf for each in attached)

    def close(self, now: float) -> list[tuple[Batch, Hashable]]:
        self._end_outgoing(now)
        return [*self._farewells, (self.connection.close(now), self.connection.address)]
