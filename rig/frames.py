"""Builds frames of each kind that capture reads, and recordings of them."""

import ipaddress
import random
import struct
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import fecd

_SNAP = bytes.fromhex("aaaa03000000")
_MACS = bytes.fromhex("020000000002 020000000001")
_ETHERNET_MINIMUM = 60


class Flow(NamedTuple):
    source: str = "10.77.0.1"
    source_port: int = 40123
    host: str = "10.77.0.2"
    port: int = 5000


V4, V6 = Flow(), Flow("fd77::1", 40123, "fd77::2")


def encode(data: bytes, **options: Any) -> list[bytes]:
    """Return the packets of `fecd.encode`, with a transfer id that follows from the data."""
    with mock.patch("os.urandom", random.Random(data).randbytes):
        return list(fecd.encode(data, **options))


def _sum(data: bytes) -> int:
    return (int.from_bytes(data + bytes(len(data) % 2)) - 1) % 0xFFFF + 1


def _addresses(flow: Flow) -> bytes:
    return b"".join(ipaddress.ip_address(host).packed for host in (flow.source, flow.host))


def ip(flow: Flow, body: bytes, protocol: int = 17, options: bytes = b"", place: int = 0) -> bytes:
    """`place` is IPv4's field of flags and fragment offset."""
    if ":" in flow.host:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64) + _addresses(flow) + body
    size = 20 + len(options)
    start = struct.pack("!BxHHHBB", 0x40 | size // 4, size + len(body), 7, place, 64, protocol)
    rest = _addresses(flow) + options
    return start + (0xFFFF - _sum(start + rest)).to_bytes(2) + rest + body


def udp(flow: Flow, payload: bytes, checksum: str = "full") -> bytes:
    """The checksum is `full`, `none`, or `offloaded` as on loopback."""
    start = struct.pack("!HHH", flow.source_port, flow.port, 8 + len(payload))
    pseudo = _addresses(flow) + struct.pack("!HH", 17, 8 + len(payload))
    full = 0xFFFF - _sum(pseudo + start + payload) or 0xFFFF
    value = {"full": full, "none": 0, "offloaded": _sum(pseudo)}[checksum]
    return start + value.to_bytes(2) + payload


def datagram(flow: Flow, payload: bytes, checksum: str = "full", options: bytes = b"") -> bytes:
    return ip(flow, udp(flow, payload, checksum), options=options)


def fragments(flow: Flow, payload: bytes, size: int) -> list[bytes]:
    whole, packets = udp(flow, payload), []
    for at in range(0, len(whole), size):
        piece, more = whole[at : at + size], at + size < len(whole)
        if ":" in flow.host:
            packets.append(ip(flow, struct.pack("!BxHI", 17, at | more, 7) + piece, 44))
        else:
            packets.append(ip(flow, piece, place=at // 8 | more << 13))
    return packets


def _typed(packet: bytes, tags: int = 0) -> bytes:
    stack = b"\x88\xa8\x00\x05" * (tags - 1) + b"\x81\x00\x60\x07" * bool(tags)
    return stack + (b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd") + packet


def _checked(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(4, "little")


def ethernet(packet: bytes, tags: int = 0, check: bool = False) -> bytes:
    frame = (_MACS + _typed(packet, tags)).ljust(_ETHERNET_MINIMUM, b"\0")
    return _checked(frame) if check else frame


def wifi(
    *packets: bytes, qos: bool = False, four: bool = False, ht: bool = False, pad: bool = False
) -> bytes:
    """A data frame. Several packets make an aggregate, which needs `qos`."""
    control = bytes([0x88 if qos else 0x08, (3 if four else 2) | 0x80 * ht])
    header = control + bytes(2) + _MACS + _MACS[6:] + b"\x10\x00" + _MACS[6:] * four
    header += bytes([0x80 * (len(packets) > 1), 0]) * qos + bytes(4) * ht
    header += bytes(-len(header) % 4) * pad
    if len(packets) == 1:
        return header + _SNAP + _typed(packets[0])
    body = b""
    for packet in packets:
        body += bytes(-len(body) % 4) + _MACS + (8 + len(packet)).to_bytes(2)
        body += _SNAP + _typed(packet)
    return header + body


def radiotap(*packets: bytes, check: bool = False, timer: bool = False, **layout: bool) -> bytes:
    """With `timer`, the flags follow a second word of presence bits, alignment and a time."""
    flags = bytes([0x10 * check | 0x20 * layout.get("pad", False)])
    fields = struct.pack("<II4xQ", 0xA0000003, 0, 99) if timer else struct.pack("<I", 2)
    frame = wifi(*packets, **layout)
    frame += _checked(wifi(*packets, **layout | {"pad": False}))[-4:] * check
    return struct.pack("<2xH", 5 + len(fields)) + fields + flags + frame


def _cooked(packet: bytes, tags: int = 0) -> bytes:
    return struct.pack("!HHH8s", 0, 1, 6, _MACS[6:]) + _typed(packet, tags)


def _cooked_2(packet: bytes) -> bytes:
    return _typed(packet)[:2] + struct.pack("!2xIHBB8s", 2, 1, 0, 6, _MACS[6:]) + packet


def _bsd_loopback(packet: bytes) -> bytes:
    return struct.pack("<I", 2 if packet[0] >> 4 == 4 else 30) + packet


class Link(NamedTuple):
    """A kind of frame."""

    number: int
    """Its LINKTYPE_ in a recording."""
    wrap: Callable[[bytes], bytes]

    @property
    def data_link(self) -> int:
        """libpcap's own number."""
        return 12 if self.number == 101 else self.number

    def damage(self, frame: bytes, carry: Callable[[bytes], bytes]) -> bytes:
        """All but a radiotap header, which the receiving host adds."""
        own = int.from_bytes(frame[2:4], "little") if self.number == 127 else 0
        return frame[:own] + carry(frame[own:])


LINKS = {
    "ethernet": Link(1, ethernet),
    "ethernet-check": Link(1, partial(ethernet, check=True)),
    "vlan": Link(1, partial(ethernet, tags=1)),
    "stacked-vlan-check": Link(1, partial(ethernet, tags=2, check=True)),
    "radiotap": Link(127, radiotap),
    "radiotap-qos-check": Link(127, partial(radiotap, qos=True, check=True, timer=True)),
    "radiotap-padded": Link(127, partial(radiotap, qos=True, pad=True, check=True)),
    "radiotap-four": Link(127, partial(radiotap, four=True, timer=True)),
    "radiotap-four-ht": Link(127, partial(radiotap, four=True, qos=True, ht=True, check=True)),
    "bare-wifi": Link(105, wifi),
    "cooked": Link(113, _cooked),
    "cooked-vlan": Link(113, partial(_cooked, tags=1)),
    "cooked-2": Link(276, _cooked_2),
    "raw": Link(101, bytes),
    "bsd-loopback": Link(0, _bsd_loopback),
}


def write_pcap(
    path: Path, link: int, frames: Iterable[bytes], step: float = 1e-4, snap: int = 1 << 18
) -> Path:
    """The frames are `step` seconds apart."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, snap, link))
        for number, frame in enumerate(frames):
            stamp = divmod(round((1.7e9 + number * step) * 1e6), 10**6)
            file.write(struct.pack("<IIII", *stamp, len(frame[:snap]), len(frame)) + frame[:snap])
    return path


class Section:
    """Builds one section of a pcapng file. Sections can be joined as bytes."""

    def __init__(self, order: str = "<") -> None:
        self._order, self.raw = order, bytearray()
        self.block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))

    def block(self, kind: int, body: bytes) -> None:
        size = struct.pack(f"{self._order}I", 12 + len(body := body + bytes(-len(body) % 4)))
        self.raw += struct.pack(f"{self._order}I", kind) + size + body + size

    def interface(self, link: int, snap: int = 0, resolution: int = 6, offset: int = 0) -> None:
        options = 2, 3, b"eth", 9, 1, resolution, 14, 8, offset, 0, 0
        self.block(1, struct.pack(f"{self._order}H2xI HH3sx HHB3x HHq HH", link, snap, *options))

    def frame(self, interface: int, frame: bytes, ticks: int = 0) -> None:
        head = interface, *divmod(ticks, 1 << 32), len(frame), len(frame)
        self.block(6, struct.pack(f"{self._order}5I", *head) + frame)
