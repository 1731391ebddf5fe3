"""Parses pcap and pcapng from bytes that come in pieces of any size.

libpcap refuses a pcapng file whose interfaces differ in link type or snap length, which is what
dumpcap and mergecap write. The formats are those of the IETF's drafts opsawg-pcap and -pcapng.
"""

import struct
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

_Reading: TypeAlias = Generator[int, bytes, None]
"""A reader yields how many bytes it needs next, and is sent exactly those."""

_MAGIC_SIZE = 4
_PCAP_KINDS = {0xA1B2C3D4: (1e-6, 0), 0xA1B23C4D: (1e-9, 0), 0xA1B2CD34: (1e-6, 8)}
"""Each magic number implies the seconds in a tick, and any further bytes in a frame's header."""
_PCAP_LINK_TYPE = 0xFFFF
"""These bits hold the link type. The others describe the frame check, which is learned anyway."""
_LONGEST_FRAME, _LONGEST_BLOCK = 1 << 18, 1 << 24
"""These are libpcap's limits in bytes. A greater length is taken for corruption."""
_MOST_INTERFACES = 1 << 16

_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_PACKET_HEADS = {_ENHANCED_PACKET: "IIIII", _OBSOLETE_PACKET: "H2xIIII"}
_PACKET_HEAD_SIZE = 20
_END_OF_OPTIONS, _TIME_RESOLUTION, _TIME_OFFSET = 0, 9, 14
_BINARY_RESOLUTION = 0x80


class Corrupt(Exception):
    """The bytes break the format, so nothing after them can be found."""


class Interface(NamedTuple):
    """An interface is one source of frames in a recording."""

    number: int
    link_type: int
    snap_length: int = 0
    tick: float = 1e-6
    """One unit of its timestamps lasts this many seconds."""
    epoch: int = 0
    """This many seconds are added to its timestamps."""


class RecordedFrame(NamedTuple):
    """This is what was recorded of a frame, with its length on the link and its time in seconds."""

    interface: Interface
    data: bytes
    length: int
    time: float


class RecordingParser:
    """The parser is fed a recording's bytes in order, and gives the frames that they complete."""

    def __init__(self) -> None:
        self.recognised = False
        """This is True once the file's header has been read."""
        self.link_types: set[int] = set()
        self.may_add_interfaces = True
        self._frames: list[RecordedFrame] = []
        self._buffer, self._within_record = bytearray(), False
        self._time = 0.0
        self._reading = self._read_file()
        self._needed = next(self._reading)

    @property
    def is_midway(self) -> bool:
        """Says whether a recording that ended here would be cut off."""
        return self._within_record or bool(self._buffer)

    def feed(self, data: bytes) -> None:
        """Parses more bytes. It may raise Corrupt, after which only `take` may be called."""
        self._buffer += data
        at = 0
        with memoryview(self._buffer) as view:
            while (end := at + self._needed) <= len(view):
                self._needed, at = self._reading.send(view[at:end].tobytes()), end
        del self._buffer[:at]

    def take(self) -> list[RecordedFrame]:
        frames, self._frames = self._frames, []
        return frames

    def _read_file(self) -> _Reading:
        magic = yield _MAGIC_SIZE
        self._within_record = True
        if magic == _SECTION:
            yield from self._read_pcapng()
        for order in "<>":
            if kind := _PCAP_KINDS.get(struct.unpack(f"{order}I", magic)[0]):
                tick, spare = kind
                yield from self._read_pcap(order, tick, spare)
        raise Corrupt("its first bytes are those of neither")

    def _read_pcap(self, order: str, tick: float, spare: int) -> _Reading:
        major, minor, link = struct.unpack(f"{order}HH12xI", (yield 20))
        if major != 2:
            raise Corrupt(f"pcap version {major}.{minor} is unknown")
        interface = Interface(0, link & _PCAP_LINK_TYPE)
        self.link_types.add(interface.link_type)
        self.may_add_interfaces = False
        self.recognised, head = True, struct.Struct(f"{order}IIII{spare}x")
        while True:
            self._within_record = False
            seconds, ticks, size, length = head.unpack((yield head.size))
            self._within_record = True
            if minor < 4:  # these versions may have the two the other way round
                size, length = sorted((size, length))
            if size > _LONGEST_FRAME:
                raise Corrupt(f"a frame claims to have {size} bytes")
            data = yield size
            self._frames.append(RecordedFrame(interface, data, length, seconds + ticks * tick))

    def _read_pcapng(self) -> _Reading:
        start, order = _SECTION + (yield 8), "<"
        interfaces: list[Interface] = []
        while True:
            if new_section := start.startswith(_SECTION):
                if start[8:] not in _BYTE_ORDERS:
                    raise Corrupt("a section has no byte order")
                order, interfaces = _BYTE_ORDERS[start[8:]], []
            kind, size = struct.unpack_from(f"{order}II", start)
            if size % 4 or not len(start) <= size <= _LONGEST_BLOCK:
                raise Corrupt(f"a block claims to have {size} bytes")
            block = start + (yield size - len(start))
            if block[-4:] != start[4:8]:
                raise Corrupt("the two lengths of a block differ")
            try:
                if new_section:
                    self._begin_section(block[8:-4], order)
                else:
                    self._take_block(kind, block[8:-4], order, interfaces)
            except struct.error:
                raise Corrupt("a block is too short for what it holds") from None
            self._within_record = False
            start = yield 12  # the shortest block, and enough for a section's byte order
            self._within_record = True

    def _begin_section(self, body: bytes, order: str) -> None:
        major, minor = struct.unpack_from(f"{order}4xHH", body)
        if major != 1:
            raise Corrupt(f"pcapng version {major}.{minor} is unknown")
        self.recognised = True

    def _take_block(self, kind: int, body: bytes, order: str, interfaces: list[Interface]) -> None:
        if kind == _INTERFACE:
            if len(interfaces) == _MOST_INTERFACES:
                raise Corrupt(f"a section has over {_MOST_INTERFACES} interfaces")
            interfaces.append(_interface(len(interfaces), body, order))
            self.link_types.add(interfaces[-1].link_type)
        elif kind in _PACKET_HEADS:
            number, high, low, size, length = struct.unpack_from(order + _PACKET_HEADS[kind], body)
            interface = _described(interfaces, number)
            self._time = interface.epoch + (high << 32 | low) * interface.tick
            self._add(interface, body[_PACKET_HEAD_SIZE:], size, length)
        elif kind == _SIMPLE_PACKET:  # it has no time, so it takes that of the frame before
            (length,), interface = struct.unpack_from(f"{order}I", body), _described(interfaces, 0)
            self._add(interface, body[4:], min(length, interface.snap_length or length), length)

    def _add(self, interface: Interface, padded: bytes, size: int, length: int) -> None:
        if size > len(padded):
            raise Corrupt("a frame is longer than its block")
        self._frames.append(RecordedFrame(interface, padded[:size], length, self._time))


def _described(interfaces: list[Interface], number: int) -> Interface:
    if number >= len(interfaces):
        raise Corrupt(f"a frame is of interface {number}, which its section does not describe")
    return interfaces[number]


def _interface(number: int, body: bytes, order: str) -> Interface:
    link_type, snap_length = struct.unpack_from(f"{order}H2xI", body)
    interface = Interface(number, link_type, snap_length)
    at = 8
    while at < len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        value, at = body[at + 4 : at + 4 + size], at + 4 + size + -size % 4
        if code == _END_OF_OPTIONS:
            break
        if code == _TIME_RESOLUTION:
            (power,) = struct.unpack_from("B", value)
            base = 2.0 if power & _BINARY_RESOLUTION else 10.0
            interface = interface._replace(tick=base ** -(power & ~_BINARY_RESOLUTION))
        elif code == _TIME_OFFSET:
            interface = interface._replace(epoch=struct.unpack_from(f"{order}q", value)[0])
    return interface
