"""The server is the end of a tunnel that waits for connections.

It keeps nothing for an address until that has returned a cookie, and until then answers it only
with packets that are shorter than those that came.
"""

import dataclasses
import hmac
import math
from collections import deque
from collections.abc import Callable, Container, Hashable, Sequence

from blake3 import blake3
from cachetools import TTLCache

from fecd.engine.tunnel.connection import Connection, TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import BUSY_WAIT, Change, End, Refusal, SealedControl
from fecd.engine.tunnel.epochs import EpochOpener, EpochSealer
from fecd.engine.tunnel.status_timer import is_slow, spacing_of
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.wire.control import draft_control
from fecd.wire.header import Kind, Malformed
from fecd.wire.keyring import Keyring
from fecd.wire.packets import finish
from fecd.wire.sealing import KEY_SIZE, SESSION_SIZE, Sealer, transfer_context
from fecd.wire.short import ShortPackets, query
from fecd.wire.window_control import (
    COOKIE_SIZE,
    Challenge,
    Status,
    server_context,
    successor_session,
)

MAX_CONNECTIONS = 256
"""Beyond this many connections, a new client is admitted only in place of a silent one."""
EXPIRY = 60.0
"""A connection is forgotten after this many seconds of silence, or more on a slow link."""
_COOKIE_PERIOD = 25.0
"""A cookie is valid in its own period of this many seconds, and in the next.

Two periods are less than `EXPIRY`, so no cookie outlives the memory of the connection that it made.
"""
_MOST_REMEMBERED = 1 << 16
"""At most this many ended connections are remembered, which bounds the memory for them."""
_MOST_ANSWERS = 256
"""At most this many challenges and queries wait to be sent. The oldest give way."""


def _expiry(connection: Connection) -> float:
    return connection.heard_at + EXPIRY * connection.timer.stretch


def _succeeds(opener: EpochOpener, connection: Connection) -> bool:
    """Says whether the opener's stream is from the connection's client, under its next key."""
    if connection.inbound is None or (old := connection.inbound.opener).key is None:
        return False
    if (latest := connection.peer.connection) is not connection and latest.inbound is not None:
        return False  # The old key must not take back what has moved to the new one.
    proof = successor_session(old.key, old.session, opener.key or b"", opener.session)
    return hmac.compare_digest(proof, opener.session)


class Server(End):
    """A server knows each connection by its client's transfer id, whatever the client's address."""

    def __init__(
        self, options: TunnelOptions, counters: TunnelCounters, entropy: Callable[[int], bytes]
    ) -> None:
        super().__init__(options, counters)
        self._entropy = entropy
        self._keyring = Keyring.of(options.key)
        self._secret = entropy(KEY_SIZE)
        self._clients: dict[int, Connection] = {}
        self._deadlines: dict[int, float] = {}
        self._removed_at = -math.inf
        self._last_counters: TTLCache[int, int] = TTLCache(
            _MOST_REMEMBERED, EXPIRY, timer=lambda: self._removed_at
        )
        """This holds each ended connection's last counter, so that a recording cannot reopen it.

        Its clock is the time of the latest removal, since an engine has no clock of its own.
        """
        self._answers: deque[tuple[Batch, Hashable]] = deque(maxlen=_MOST_ANSWERS)

    @property
    def connections(self) -> list[Connection]:
        return [each for each in self._clients.values() if not each.silent]

    @property
    def any_silent(self) -> bool:
        return any(each.silent for each in self._clients.values())

    def change_keys(self, keys: Sequence[bytes], now: float) -> None:
        """Serves clients that have any of these keys, and no others. It must have had a key."""
        self._keyring = Keyring(keys)
        for client, connection in list(self._clients.items()):
            if connection.inbound is not None and connection.inbound.opener.key not in keys:
                farewell = self._remove(client, Change.KEY_REMOVED, now)
                if farewell is not None and not connection.silent:
                    self._farewells.append((farewell, connection.address))

    def _apply_pacing(self) -> None:
        for client, connection in self._clients.items():
            connection.change_pacing(self._options.pacing)
            self._deadlines[client] = -math.inf

    def _handle_data(
        self, transfer: int, data: Bytes, packets: ShortPackets, origin: Hashable, now: float
    ) -> bool:
        connection = self._clients.get(transfer)
        if connection is not None:
            self._deliver(connection, data, packets, now)
            self._deadlines[transfer] = -math.inf
            if connection.address != origin:
                self._handle_unexpected_data(transfer, origin)
        return connection is not None

    def _handle_unexpected_data(self, transfer: int, origin: Hashable) -> None:
        self._answers.append((Batch.of([query(transfer)]), origin))

    def _handle_control(self, control: SealedControl, origin: Hashable, now: float) -> None:
        if control.kind != Kind.STATUS:
            raise Malformed("a challenge has come to a server")
        client, counter = control.transfer, control.counter
        connection = self._clients.get(client)
        inbound = connection.inbound if connection else None
        context, length = transfer_context(client), self._options.epoch_length
        opener = inbound.opener if inbound else EpochOpener(self._keyring, context, length)
        status = Status.unpack(opener.open(Kind.STATUS, counter, control.sealed))
        if counter <= (
            connection.peer_counter if connection else self._last_counters.get(client, 0)
        ):
            return
        if status.closing:
            self._remove(client, Change.CLOSED, now, counter)
            return
        if connection is None or connection.address != origin:
            cookies = [
                self._cookie(client, opener, origin, now - age) for age in (0, _COOKIE_PERIOD)
            ]
            if not any(hmac.compare_digest(status.cookie, cookie) for cookie in cookies):
                spacing = spacing_of(self._options.pacing)
                challenge = Challenge(cookies[0], counter, spacing if is_slow(spacing) else None)
                self._challenge(client, opener, challenge, origin)
                return
            if connection is None:
                connection = self._admit(client, opener, status, origin, now)
            else:
                self._move(connection, origin)
        if connection is not None:
            self._handle_status(connection, status, counter, now)
            self._deadlines[client] = -math.inf

    def _cookie(self, client: int, opener: EpochOpener, origin: Hashable, time: float) -> bytes:
        facts = repr((client, opener.session, origin, time // _COOKIE_PERIOD))
        return blake3(facts.encode(), key=self._secret).digest(COOKIE_SIZE)

    def _new_stream(self, client: int, opener: EpochOpener) -> tuple[int, bytes, bytes]:
        """Returns a transfer, a context and a session with which to answer the client."""
        transfer = int.from_bytes(self._entropy(4))
        context = server_context(transfer, client, opener.session)
        return transfer, context, self._entropy(SESSION_SIZE)

    def _challenge(
        self, client: int, opener: EpochOpener, message: Challenge, to: Hashable
    ) -> None:
        transfer, context, session = self._new_stream(client, opener)
        sealer = Sealer(opener.key, context, session)
        self._answers.append((finish([draft_control(sealer, transfer, 0, message)], 0), to))

    def _admit(
        self, client: int, opener: EpochOpener, status: Status, origin: Hashable, now: float
    ) -> Connection | None:
        if len(self._clients) >= MAX_CONNECTIONS and self.any_silent:
            silent = (number for number, each in self._clients.items() if each.silent)
            longest = min(silent, key=lambda number: self._clients[number].heard_at)
            self._remove(longest, Change.EXPIRED, now)
        if len(self._clients) >= MAX_CONNECTIONS:
            self.counters.packets_refused += 1
            self.events.append(Refusal.TOO_MANY_CONNECTIONS)
            return None
        size = min(self._options.packet_size, status.packet_size)
        options = dataclasses.replace(self._options, packet_size=size)
        transfer, context, session = self._new_stream(client, opener)
        sealer = EpochSealer(opener.key, context, session, options.epoch_length, self.counters)
        connection = Connection(transfer, sealer, origin, options, self.counters, self._reserve)
        connection.attach(client, opener, status, now)
        if before := next((c for c in self._clients.values() if _succeeds(opener, c)), None):
            connection.peer = before.peer
            connection.peer.connection = connection
        self._clients[client] = connection
        self._report(connection, Change.NEW_KEY if before else Change.CONNECTED)
        return connection

    def _move(self, connection: Connection, origin: Hashable) -> None:
        connection.address = origin
        connection.timer.send_now()
        self.counters.address_changes += 1
        self._report(connection, Change.MOVED)

    def _remove(self, client: int, why: Change, now: float, counter: int = 0) -> Batch | None:
        """Ends the client's connection, if it has one, and returns the packets that say so."""
        if (connection := self._clients.pop(client, None)) is None:
            return None
        self._removed_at = now
        self._last_counters[client] = max(counter, connection.peer_counter)
        del self._deadlines[client]
        self._report(connection, why)
        return connection.close(now)

    def handle_datagrams(
        self, connection: Connection, batch: Batch, flows: Indexes, now: float
    ) -> None:
        """Queues the datagrams, but not for a silent client, whose address may be another's."""
        connection = connection.peer.connection
        client = connection.inbound.transfer if connection.inbound else None
        if client is None or now >= connection.silent_at:
            self.counters.datagrams_dropped += len(batch.starts)
        else:
            connection.handle_datagrams(batch, flows, now)
            self._deadlines[client] = -math.inf

    def poll_transmit(
        self, now: float, busy: Container[Hashable] = ()
    ) -> tuple[Batch, Hashable] | None:
        """Returns any challenge or query, or else serves the connection that is longest due."""
        if waiting := self._farewells or self._answers:
            return waiting.popleft()
        while self._deadlines:
            client = min(self._deadlines, key=self._deadlines.__getitem__)
            if self._deadlines[client] > now:
                break
            connection = self._clients[client]
            if now >= _expiry(connection):
                self._remove(client, Change.EXPIRED, now)
            elif connection.address in busy:
                self._deadlines[client] = now + BUSY_WAIT
            elif batch := self._poll(client, connection, now):
                return batch, connection.address
        return None

    def _poll(self, client: int, connection: Connection, now: float) -> Batch | None:
        silent_at = connection.silent_at
        if (silent := now >= silent_at) != connection.silent:
            self._toggle_silence(connection)
        batch = None if silent else connection.poll_transmit(now)
        due = _expiry(connection) if silent else min(connection.deadline(), silent_at)
        self._deadlines[client] = max(due, now if batch else math.nextafter(now, math.inf))
        return batch

    def deadline(self) -> float:
        if self._farewells or self._answers:
            return -math.inf
        return min(self._deadlines.values(), default=math.inf)

    def close(self, now: float) -> list[tuple[Batch, Hashable]]:
        closed = [(each, each.close(now)) for each in self._clients.values()]
        self._clients.clear()
        self._deadlines.clear()
        return [(farewell, each.address) for each, farewell in closed if not each.silent]
