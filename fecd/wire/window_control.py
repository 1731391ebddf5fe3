"""The uncoded messages of a sliding window: its notice, and a tunnel's status and challenge."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple, Self

from blake3 import blake3

from fecd.wire.header import MAX_PACKET, MIN_PACKET, Kind, Malformed
from fecd.wire.sealing import transfer_context

MIN_LATENCY, DEFAULT_LATENCY, MAX_LATENCY = 0.005, 0.12, 10.0
"""Seconds. Timers are no finer than a millisecond, and the default is SRT's."""
MIN_TUNNEL_PACKET = 256
"""A tunnel needs packets of this many bytes, since its statuses do not go in fragments."""
MAX_HOLES = 32
"""In one status, which then fits a tunnel's smallest packet."""
MAX_SPACING = 60.0
"""A wider spacing of statuses counts as this many seconds, so that no timer is endless."""
COOKIE_SIZE = 8
COUNTS = 1 << 32
"""A status has its counts modulo this."""
EPOCH_LENGTH = 1 << 21
"""One AES-GCM key of a tunnel seals this many records, of under 64 KiB, and as many statuses.

That is half of the 2**23 such packets that QUIC allows (RFC 9001, section 6.6), and about a third
of the 2**38.5 bytes that TLS does (RFC 8446, section 5.5).
"""

_CHANGES_KEYS = 0xFFFF, 0
"""This hole of no length is a status's last, and says that its sender can change keys."""
_MICROSECONDS = 1e6
_CENTISECONDS = 100
_NOTICE = struct.Struct("<BBHIQQQ")
_STATUS = struct.Struct("<BHI8sQHHBIIIQIII")
_HOLE = struct.Struct("<HH")
_CHALLENGE = struct.Struct("<8sI")
_TIME_SIZE = 8
"""A client's session begins with this many bytes of time, and ends with as many of its choice."""


class Ending(IntEnum):
    """Whether a stream goes on."""

    NOT_YET = 0
    WHOLE = 1
    CUT_SHORT = 2


def _check_terms(packet_size: int, latency: float, least: int = MIN_PACKET) -> None:
    if not (least <= packet_size <= MAX_PACKET and MIN_LATENCY <= latency <= MAX_LATENCY):
        raise Malformed("a window's packet size or latency is out of range")


def _fields(layout: struct.Struct, raw: bytes) -> tuple[Any, ...]:
    if len(raw) < layout.size:
        raise Malformed("a control message is cut short")
    return layout.unpack_from(raw)


def _check_counts(*counts: int) -> None:
    if max(counts) >> 62:
        raise Malformed("a window's count is out of range")


def _pack_spacing(spacing: float | None) -> bytes:
    """Returns the spacing as a hole of no length, in which earlier releases find nothing to do."""
    return b"" if spacing is None else _HOLE.pack(round(spacing * _CENTISECONDS), 0)


def _spacing_in(listed: bytes) -> float | None:
    value, length = _HOLE.unpack_from(listed) if len(listed) >= _HOLE.size else (0, 1)
    return None if length else min(value / _CENTISECONDS, MAX_SPACING)


def server_context(transfer: int, client: int, client_session: bytes) -> bytes:
    """Binds all that a server seals to one run of one client."""
    return transfer_context(transfer) + transfer_context(client) + client_session


def epoch_context(context: bytes, epoch: int) -> bytes:
    """Returns the context from which a stream's key for this epoch is derived."""
    return context + b"epoch" + epoch.to_bytes(8, "little") if epoch else context


def successor_session(old_key: bytes, old_session: bytes, key: bytes, session: bytes) -> bytes:
    """Returns a session of the same time that proves one client to hold both keys."""
    time = session[:_TIME_SIZE]
    facts = b"fecd 1 successor" + old_session + key + time
    return time + blake3(facts, key=old_key).digest(_TIME_SIZE)


class WindowNotice(NamedTuple):
    """All that it takes to make sense of a one-way stream's short packets."""

    kind: Kind
    ending: Ending
    packet_size: int
    latency: float
    sources: int
    repairs: int
    """The packets of either sort that have been sent."""
    position: int
    """The bytes in those source packets, or the datagrams that begin in them."""

    def pack(self) -> bytes:
        return _NOTICE.pack(*self._replace(latency=round(self.latency * _MICROSECONDS)))

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        kind, ending, packet_size, latency, *counts = _fields(_NOTICE, raw)
        _check_terms(packet_size, latency / _MICROSECONDS)
        _check_counts(*counts)
        if kind not in (Kind.BYTES, Kind.DATAGRAMS) or ending > max(Ending):
            raise Malformed("a window's notice is of no known stream")
        return cls(Kind(kind), Ending(ending), packet_size, latency / _MICROSECONDS, *counts)


class Status(NamedTuple):
    """What one end of a tunnel has sent, and what it has heard of the other's stream."""

    closing: bool
    packet_size: int
    latency: float
    cookie: bytes
    """From the server's latest challenge. Zeros until then, and from the server."""
    sources: int
    recoverable: int
    """How many of the latest of those are neither acknowledged nor too old."""
    repairs: int
    position: int
    """As in a window's notice, but only their low bits."""
    peer: int = 0
    """The transfer that the remaining fields are about."""
    echo: int = 0
    """The counter of the latest status heard, or 0."""
    held: float = 0.0
    """Seconds since then."""
    heard_up_to: int = 0
    expected: int = 0
    intact: int = 0
    gaps: int = 0
    """Packets that should have come, those that did, and the runs of those that did not."""
    holes: tuple[range, ...] = ()
    """Source packets that it asks for."""
    spacing: float | None = None
    """On a slow link, the end can afford a status once in this many seconds."""
    changes_keys: bool = False
    """True if the end opens messages that are sealed under the key of their epoch."""

    def pack(self) -> bytes:
        latency = round(self.latency * _MICROSECONDS)
        held = min(round(self.held * _MICROSECONDS), COUNTS - 1)
        counts = (count % COUNTS for count in (self.expected, self.intact, self.gaps))
        sent = self.sources, self.recoverable, self.repairs & 0xFFFF, self.position & 0xFF
        heard = self.peer, self.echo % COUNTS, held, self.heard_up_to
        head = self.closing, self.packet_size, latency, self.cookie
        holes = (_HOLE.pack(self.heard_up_to - hole.start, len(hole)) for hole in self.holes)
        listed = _pack_spacing(self.spacing) + b"".join(holes)
        listed += _HOLE.pack(*_CHANGES_KEYS) * self.changes_keys
        return _STATUS.pack(*head, *sent, *heard, *counts) + listed

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        status, listed = cls(*_fields(_STATUS, raw)), raw[_STATUS.size :]
        if len(listed) % _HOLE.size or len(listed) > MAX_HOLES * _HOLE.size:
            raise Malformed("a status has a broken list of holes")
        latency, held = status.latency / _MICROSECONDS, status.held / _MICROSECONDS
        _check_terms(status.packet_size, latency, MIN_TUNNEL_PACKET)
        _check_counts(status.sources, status.heard_up_to)
        if status.recoverable > status.sources:
            raise Malformed("a status offers more than was sent")
        if listed.endswith(mark := _HOLE.pack(*_CHANGES_KEYS)):
            status, listed = status._replace(changes_keys=True), listed.removesuffix(mark)
        top, spacing = status.heard_up_to, _spacing_in(listed)
        listed = listed if spacing is None else listed[_HOLE.size :]
        holes = tuple(range(top - back, top - back + n) for back, n in _HOLE.iter_unpack(listed))
        return status._replace(
            closing=bool(status.closing), latency=latency, held=held, holes=holes, spacing=spacing
        )


class Challenge(NamedTuple):
    """A server's answer to a status from an address that has yet to prove itself."""

    cookie: bytes
    echo: int
    spacing: float | None = None

    def pack(self) -> bytes:
        return _CHALLENGE.pack(self.cookie, self.echo % COUNTS) + _pack_spacing(self.spacing)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        return cls(*_fields(_CHALLENGE, raw))._replace(spacing=_spacing_in(raw[_CHALLENGE.size :]))
