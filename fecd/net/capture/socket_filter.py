"""These classic BPF programs keep other traffic in the kernel, and let damaged frames of ours by.

A filter for "UDP to our port" would drop the very frames that capture is for. These drop only what
damage would hardly ever make of one of ours, and leave the close cases to `flows`.
"""

import ctypes
import socket
import struct
from typing import NamedTuple

from fecd.net.capture import frames
from fecd.net.capture.links import ETHERNET, RADIOTAP, RAW_IP, Framing

# The names and numbers of linux/filter.h.
_SO_ATTACH_FILTER = 26
_LD_WORD, _LD_HALF, _LD_BYTE, _LD_HALF_AT_X = 0x20, 0x28, 0x30, 0x48
_SUB, _AND, _LSH, _RSH, _XOR, _AND_X, _OR_X, _XOR_X = 0x14, 0x54, 0x64, 0x74, 0xA4, 0x5C, 0x4C, 0xAC
_JEQ, _JEQ_X, _RET, _TAX = 0x15, 0x1D, 0x06, 0x07
_PACKET_TYPE = 0xFFFFF000 + 4
_WHOLE_FRAME = 0xFFFFFFFF

_RUNS_OF_DAMAGE = 3
"""A port with more runs of wrong bits is another port. Three in four unrelated ones have more."""
_WIFI_TYPE_AND_PROTECTION, _PLAIN_DATA = 0x0C40, 0x0800
_SNAP_HALVES = (0xAAAA, 0x0300)
_SNAP_PLACES = range(24, 52, 2)
"""A SNAP header may lie at these offsets, up to the longest 802.11 header with a subframe's."""


class _Step(NamedTuple):
    """A step is one instruction. Its jumps go to labels, or else on to the next step."""

    code: int
    value: int = 0
    if_true: str = ""
    if_false: str = ""


_Program = list[_Step | str]


def keep_out_others(sock: socket.socket, framing: Framing, port: int) -> None:
    """Drops other traffic, and what this host sends, which loopback would otherwise show twice."""
    program: _Program = [_Step(_LD_WORD, _PACKET_TYPE), _Step(_JEQ, socket.PACKET_OUTGOING, "drop")]
    if framing == RADIOTAP:
        program += _wifi()
    elif framing in (ETHERNET, RAW_IP):
        program += _ip(framing.first, port)
    _attach(sock, [*program, "keep", _Step(_RET, _WHOLE_FRAME), "drop", _Step(_RET)])


def keep_out_all(sock: socket.socket) -> None:
    _attach(sock, [_Step(_RET)])


def _ip(at: int, port: int) -> _Program:
    """Drops TCP, and UDP whose lengths agree and whose port is far from ours."""
    return [
        *(_Step(_LD_BYTE, at), _Step(_JEQ, 0x45, if_false="not IPv4")),
        *(_Step(_LD_HALF, at + frames.V4_FRAGMENT), _Step(_AND, frames.FRAGMENT_BITS)),
        _Step(_JEQ, 0, if_false="keep"),
        *_transport(at + frames.V4_PROTOCOL),
        *(_Step(_LD_HALF, at + frames.V4_LENGTH), _Step(_SUB, frames.IPV4_HEADER)),
        *_udp(at + frames.IPV4_HEADER, port),
        "not IPv4",
        *(_Step(_RSH, 4), _Step(_JEQ, 6, if_false="keep")),
        # A tag that was not stripped can start like IPv6.
        *([_Step(_LD_HALF, at - 2), _Step(_JEQ, frames.ETHERTYPE_IPV6, "", "keep")] if at else []),
        *_transport(at + frames.V6_PROTOCOL),
        _Step(_LD_HALF, at + frames.V6_LENGTH),
        *_udp(at + frames.IPV6_HEADER, port),
    ]


def _transport(at: int) -> _Program:
    return [
        _Step(_LD_BYTE, at),
        _Step(_JEQ, frames.TCP, "drop"),
        _Step(_JEQ, frames.UDP, "", "keep"),
    ]


def _udp(at: int, port: int) -> _Program:
    """Returns steps that judge a UDP header. The length that IP gives must be loaded first."""
    run_ends = [_Step(_TAX), _Step(_RSH, 1), _Step(_AND_X), _Step(_XOR_X)]
    clear_lowest_bit = [_Step(_TAX), _Step(_SUB, 1), _Step(_AND_X)]
    return [
        *(_Step(_TAX), _Step(_LD_HALF, at + frames.UDP_LENGTH), _Step(_JEQ_X, if_false="keep")),
        *(_Step(_LD_HALF, at + frames.UDP_PORT), _Step(_XOR, port), *run_ends),
        *clear_lowest_bit * _RUNS_OF_DAMAGE,
        _Step(_JEQ, 0, "keep", "drop"),
    ]


def _wifi() -> _Program:
    """Drops what neither claims to be unencrypted data, nor has half of a SNAP header."""
    program: _Program = [
        *(_Step(_LD_BYTE, 3), _Step(_LSH, 8), _Step(_TAX)),  # radiotap's length is little-endian
        *(_Step(_LD_BYTE, 2), _Step(_OR_X), _Step(_TAX)),
        *(_Step(_LD_HALF_AT_X), _Step(_AND, _WIFI_TYPE_AND_PROTECTION)),
        _Step(_JEQ, _PLAIN_DATA, "keep"),
    ]
    for place in _SNAP_PLACES:
        program.append(_Step(_LD_HALF_AT_X, place))
        program += [_Step(_JEQ, half, "keep") for half in _SNAP_HALVES]
    return [*program, _Step(_RET)]


def _attach(sock: socket.socket, program: _Program) -> None:
    steps: list[_Step] = []
    labels = {}
    for item in program:
        if isinstance(item, str):
            labels[item] = len(steps)
        else:
            steps.append(item)
    code = b""
    for after, step in enumerate(steps, 1):
        jumps = (labels[label] - after if label else 0 for label in (step.if_true, step.if_false))
        code += struct.pack("HBBI", step.code, *jumps, step.value)
    memory = ctypes.create_string_buffer(code)
    request = struct.pack("HP", len(steps), ctypes.addressof(memory))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, request)
