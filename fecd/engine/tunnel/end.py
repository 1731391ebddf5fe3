"""What the shell around a tunnel's end gives it and gets from it, and the reading of a batch."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Container, Hashable, Iterator
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from fecd.codes.generation import INTACT
from fecd.engine.tunnel.connection import Connection, TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.wire.control import control_counter
from fecd.wire.header import SEALED, Kind, Malformed
from fecd.wire.packets import Packet, inspect, payload_of
from fecd.wire.sealing import BadCheck
from fecd.wire.short import ShortPackets, sort_out
from fecd.wire.window_record import FLOW_SHIFT

MEMORY = 256 << 20
"""Bytes for the windows and queues of all connections."""
_SMALL, _SHARE_FOR_LARGE = 256 << 10, 0.75
"""Larger claims leave the rest to smaller ones, so that fast streams do not starve slow ones."""
BUSY_WAIT = 0.0005
"""Seconds after which an end tries again for an address whose link had no room."""


class Delivered(NamedTuple):
    """Whole datagrams of one flow, back to back in a buffer of their own."""

    connection: Connection
    flow: int
    datagrams: Batch


class Change(Enum):
    """What has become of a connection."""

    CONNECTED = auto()
    MOVED = auto()
    SILENT = auto()
    HEARD_AGAIN = auto()
    STILL_SILENT = auto()
    """The server has long been silent, and the client should try from another port."""
    CLOSED = auto()
    EXPIRED = auto()


class Changed(NamedTuple):
    connection: Connection
    change: Change


class Refusal(Enum):
    """Why packets are going to waste. It may come with every batch."""

    NO_KEY = auto()
    NOT_SEALED = auto()
    WRONG_KEY = auto()
    NOT_A_TUNNEL = auto()
    TOO_MANY_CONNECTIONS = auto()


Event: TypeAlias = Delivered | Changed | Refusal


class Control(NamedTuple):
    """A status or a challenge, still sealed."""

    kind: int
    transfer: int
    counter: int
    sealed: bytes


class End(ABC):
    """Feed it with `handle_*`. Then, and at `deadline`, drain `poll_transmit` and `events`."""

    def __init__(self, options: TunnelOptions, counters: TunnelCounters) -> None:
        self._options, self.counters = options, counters
        self.events: deque[Event] = deque()
        self.memory_used = 0

    def _reserve(self, size: int) -> bool:
        limit = MEMORY if size <= _SMALL else _SHARE_FOR_LARGE * MEMORY
        granted = size <= 0 or self.memory_used + size <= limit
        self.memory_used += size * granted
        return granted

    def handle_batch(self, batch: Batch, origin: Hashable, now: float) -> None:
        """Datagrams from one address. Data comes first, as a status speaks of what went before."""
        short, rest = sort_out(batch)
        unknown = [
            n
            for n, packets in short.items()
            if not self._handle_data(n, batch.data, packets, origin, now)
        ]
        for control in self._controls(rest) if len(rest.starts) else ():
            try:
                self._handle_control(control, origin, now)
            except (BadCheck, Malformed) as error:
                self.counters.packets_refused += 1
                self.events += [Refusal.WRONG_KEY] * (isinstance(error, BadCheck) and self._keyed)
        for number in unknown:
            if not self._handle_data(number, batch.data, short[number], origin, now):
                self.counters.packets_refused += len(short[number])
                self._handle_stranger(number, origin)

    @property
    def _keyed(self) -> bool:
        return self._options.key is not None

    def _controls(self, batch: Batch) -> Iterator[Control]:
        packets = inspect(batch, repair=True)[0]
        packets = packets[packets["state"] == INTACT]
        self.counters.packets_invalid += len(batch.starts) - len(packets)
        for packet in map(Packet._make, packets.tolist()):
            kind, sealed = packet.kind & ~SEALED, bool(packet.kind & SEALED)
            if kind in (Kind.STATUS, Kind.CHALLENGE) and sealed == self._keyed:
                counter = control_counter(packet.generation, packet.packet_index)
                yield Control(kind, packet.transfer, counter, payload_of(batch.data, packet))
                continue
            self.counters.packets_refused += 1
            mismatch = Refusal.NO_KEY if sealed else Refusal.NOT_SEALED
            self.events.append(mismatch if kind >= Kind.STATUS else Refusal.NOT_A_TUNNEL)

    def _deliver(
        self, connection: Connection, data: Bytes, packets: ShortPackets, now: float
    ) -> None:
        assert connection.inbound is not None
        for pieces in connection.inbound.handle_packets(data, packets, now):
            connection.heard_at, flows = now, pieces.prefixes >> FLOW_SHIFT
            distinct = dict.fromkeys(flows.tolist())
            for flow in distinct:
                own = pieces if len(distinct) == 1 else pieces.chosen(np.flatnonzero(flows == flow))
                self.events.append(Delivered(connection, flow, own.batch))

    @abstractmethod
    def _handle_data(
        self, transfer: int, data: Bytes, packets: ShortPackets, origin: Hashable, now: float
    ) -> bool:
        """Says whether the stream is known."""

    def _handle_stranger(self, transfer: int, origin: Hashable) -> None:  # noqa: B027 (optional)
        """Data has come from where none was expected."""

    @abstractmethod
    def _handle_control(self, control: Control, origin: Hashable, now: float) -> None:
        """May raise BadCheck or Malformed."""

    @abstractmethod
    def handle_datagrams(
        self, connection: Connection, batch: Batch, flows: Indexes, now: float
    ) -> None: ...

    @property
    @abstractmethod
    def connections(self) -> list[Connection]:
        """Those whose other end has been heard of late."""

    @abstractmethod
    def poll_transmit(
        self, now: float, busy: Container[Hashable] = ()
    ) -> tuple[Batch, Hashable] | None:
        """A connection to a `busy` address gives nothing, and its datagrams wait."""

    @abstractmethod
    def deadline(self) -> float: ...

    @abstractmethod
    def close(self, now: float) -> list[tuple[Batch, Hashable]]:
        """Returns the last packets to send."""

    def settled(self) -> bool:
        """Whether all that it was given has been acknowledged, or has had its chance."""
        return all(each.outbound.due() == math.inf for each in self.connections)
