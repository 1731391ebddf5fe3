"""Asks a network adapter whether it would pass on the frames that fail their check."""

import contextlib
import ctypes
import enum
import fcntl
import socket
import struct

# The names and numbers of linux/ethtool.h, sockios.h and wireless.h.
_SIOCETHTOOL, _SIOCGIWNAME = 0x8946, 0x8B01
_GDRVINFO, _GSTRINGS, _GSSET_INFO, _GFEATURES = 0x03, 0x1B, 0x37, 0x3A
_SS_FEATURES, _STRING_SIZE, _DRVINFO_SIZE = 4, 32, 196
_IFREQ = struct.Struct("16sP16x")
_FEATURE_BLOCK = struct.Struct("I4xI4x")
"""A block says which of 32 features can be switched, and which are on."""
_VIRTUAL_DRIVERS = (b"tun", b"veth")
"""The frames of these drivers have no check to fail."""


class BadFrames(enum.Enum):
    """This says what an adapter does with the frames that fail their check."""

    PASSED = enum.auto()
    """The adapter passes them on, or does not say."""
    SWITCHED_OFF = enum.auto()
    UNSUPPORTED = enum.auto()
    NEEDS_MONITOR = enum.auto()


def bad_frames(interface: str) -> BadFrames:
    """Finds out what an interface that shows Ethernet frames does with bad ones."""
    name = interface.encode()
    with contextlib.suppress(OSError, ValueError), socket.socket(type=socket.SOCK_DGRAM) as sock:
        with contextlib.suppress(OSError):
            fcntl.ioctl(sock, _SIOCGIWNAME, _IFREQ.pack(name, 0))
            return BadFrames.NEEDS_MONITOR
        driver = b""
        with contextlib.suppress(OSError):
            driver = _ask(sock, name, struct.pack("I", _GDRVINFO), _DRVINFO_SIZE)
        if driver.partition(b"\0")[0] not in _VIRTUAL_DRIVERS:
            switchable, on = feature(sock, name, b"rx-all")
            if not on:
                return BadFrames.SWITCHED_OFF if switchable else BadFrames.UNSUPPORTED
    return BadFrames.PASSED


def feature(sock: socket.socket, interface: bytes, wanted: bytes) -> tuple[bool, bool]:
    """Says whether one of the features of `ethtool -k` can be switched, and whether it is on."""
    answer = _ask(sock, interface, struct.pack("IIQ", _GSSET_INFO, 0, 1 << _SS_FEATURES), 4)
    (count,) = struct.unpack("I", answer)
    question = struct.pack("III", _GSTRINGS, _SS_FEATURES, count)
    text = _ask(sock, interface, question, count * _STRING_SIZE)
    names = [text[at : at + _STRING_SIZE].rstrip(b"\0") for at in range(0, len(text), _STRING_SIZE)]
    (block, bit), blocks = divmod(names.index(wanted), 32), -(-count // 32)
    question = struct.pack("II", _GFEATURES, blocks)
    answer = _ask(sock, interface, question, blocks * _FEATURE_BLOCK.size)
    switchable, on = _FEATURE_BLOCK.unpack_from(answer, block * _FEATURE_BLOCK.size)
    return bool(switchable >> bit & 1), bool(on >> bit & 1)


def _ask(sock: socket.socket, interface: bytes, question: bytes, answer_size: int) -> bytes:
    memory = ctypes.create_string_buffer(question, len(question) + answer_size)
    fcntl.ioctl(sock, _SIOCETHTOOL, _IFREQ.pack(interface, ctypes.addressof(memory)))
    return memory.raw[len(question) :]
