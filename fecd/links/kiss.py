"""KISS hands a TNC one AX.25 frame at a time. Each packet is the data of one UI frame.

See Chepponis and Karn, "The KISS TNC" (1987), and section 3 of AX.25 version 2.2.
"""

from fecd.links.address import Callsign
from fecd.wire.header import MAX_PACKET

USUAL_PACKET = 196
"""With AX.25's header and stuffed bits, this many bytes fit FX.25's block with 32 check bytes."""
TURN_SPACING = 15.0
"""A busy sender keeps the frequency for this many seconds, before it leaves receivers a turn."""
HEADER_SIZE = 16
"""A UI frame starts with two addresses of seven bytes, a control byte and a protocol byte."""
_TRAILER_SIZE = 4
"""The TNC adds two bytes of checksum, and a flag at each end."""
_FEND, _FESC = b"\xc0", b"\xdb"
_ESCAPED_FEND, _ESCAPED_FESC = b"\xdb\xdc", b"\xdb\xdd"
_DATA_FRAME = b"\x00"
"""This command has the TNC's first radio send the frame."""
_COMMAND_MASK = 0x0F
"""The other bits of the command byte number the radio."""
_UI_WITHOUT_LAYER_3 = b"\x03\xf0"
_EVERYONE = Callsign("FECD")
"""Frames are addressed to this name, as APRS frames are to that of their program."""
_COMMAND_BIT = 0x80
_RESERVED_BITS = 0x60
_LAST_ADDRESS_BIT = 0x01
_LONGEST_FRAME = 2 * (1 + HEADER_SIZE + MAX_PACKET)
"""No packet takes more bytes than this, even if all of them are escaped."""


class KissPacking:
    """This packing sends every frame under one callsign."""

    preamble = b""
    usual_packet_size = USUAL_PACKET

    def __init__(self, source: Callsign) -> None:
        addresses = _address(_EVERYONE, _COMMAND_BIT) + _address(source, _LAST_ADDRESS_BIT)
        self._header = _DATA_FRAME + addresses + _UI_WITHOUT_LAYER_3

    def pack(self, packet: bytes) -> bytes:
        frame = self._header + packet
        return _FEND + frame.replace(_FESC, _ESCAPED_FESC).replace(_FEND, _ESCAPED_FEND) + _FEND

    def size(self, packet_size: int) -> int:
        """Returns the bytes of the frame on the air, where nothing is escaped."""
        return HEADER_SIZE + packet_size + _TRAILER_SIZE


class KissReader:
    """This reader cuts the header off unread, since a TNC may pass on frames that are damaged."""

    def __init__(self) -> None:
        self._open: bytes | None = None
        """This is the start of a frame, or None until the next one starts."""

    def feed(self, data: bytes) -> list[bytes]:
        """Returns the packets that end in these bytes."""
        first, *others = data.split(_FEND)
        *frames, rest = None if self._open is None else self._open + first, *others
        self._open = rest if rest is not None and len(rest) <= _LONGEST_FRAME else None
        return [packet for frame in frames if frame and (packet := _packet_in(frame))]

    def finish(self) -> list[bytes]:
        """Forgets a frame that the end of the input has cut short."""
        self._open = None
        return []


def _packet_in(escaped: bytes) -> bytes | None:
    frame = escaped.replace(_ESCAPED_FEND, _FEND).replace(_ESCAPED_FESC, _FESC)
    packet = frame[1 + HEADER_SIZE :]
    return None if frame[0] & _COMMAND_MASK or len(packet) > MAX_PACKET else packet


def _address(station: Callsign, flags: int) -> bytes:
    letters = bytes(letter << 1 for letter in station.name.ljust(6).encode())
    return letters + bytes([_RESERVED_BITS | station.ssid << 1 | flags])
