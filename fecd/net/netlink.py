"""Asks Linux about its links and routes over rtnetlink. None of that needs privileges.

Other systems, and some sandboxes, have no rtnetlink. There every answer is None.
"""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator
from typing import NamedTuple

from fecd.net.address import Address

# The names, numbers and layouts of linux/netlink.h, rtnetlink.h, if_link.h, if.h and neighbour.h.
_NLMSGHDR, _RTATTR = struct.Struct("IHH8x"), struct.Struct("HH")
_IFINFOMSG, _RTMSG = struct.Struct("B3xiI4x"), struct.Struct("BBB9x")
_NLMSG_ERROR, _NLM_F_REQUEST = 2, 1
_RTM_DELLINK, _RTM_GETLINK, _RTM_GETROUTE = 17, 18, 26
_NDMSG, _RTM_GETNEIGH, _NDA_DST, _RTA_GATEWAY = struct.Struct("B3xiH2x"), 30, 1, 5
_NUD_INCOMPLETE, _NUD_FAILED = 0x01, 0x20
_RTA_DST, _RTA_SRC, _RTA_OIF, _RTA_IP_PROTO, _RTA_DPORT = 1, 2, 4, 27, 29
_IFLA_IFNAME, _IFLA_CARRIER_CHANGES = 3, 35
_IFF_LOOPBACK, _IFF_LOWER_UP = 0x8, 0x10000
_SOL_NETLINK, _NETLINK_NO_ENOBUFS = 270, 5
_RTMGRP_LINK, _RTMGRP_IFADDRS, _RTMGRP_ROUTES = 0x1, 0x10 | 0x100, 0x40 | 0x400

_LONGEST_MESSAGE = 32 << 10
_READS_AT_ONCE = 256
"""At most this many messages are read at once, since a router's table can change without end."""


class InterfaceState(NamedTuple):
    """This describes an interface as it is at one moment."""

    number: int
    """This is the kernel's index. An interface that is made again gets a new one."""
    name: str
    is_loopback: bool
    has_carrier: bool
    """The driver says this. The operational state lags it, and is "unknown" for lo and tun."""
    carrier_changes: int
    next_hop_silent: bool = False
    """If True, the host or router that a route leads to has not told its hardware address."""


def link_towards(
    to: Address, interface: int = 0, source: str | None = None
) -> InterfaceState | None:
    """Returns the link by which a datagram would leave, from a socket kept to any `interface`."""
    host = socket.inet_pton(to.family, to.host)
    local = socket.inet_pton(to.family, source) if source else b""
    question = _RTMSG.pack(to.family, 8 * len(host), 8 * len(local)) + _attribute(_RTA_DST, host)
    question += _attribute(_RTA_SRC, local) if local else b""
    question += _attribute(_RTA_OIF, struct.pack("i", interface))
    question += _attribute(_RTA_IP_PROTO, bytes([socket.IPPROTO_UDP]))
    question += _attribute(_RTA_DPORT, to.port.to_bytes(2))
    route = _attributes(_ask(_RTM_GETROUTE, question)[_RTMSG.size :])
    link = link_at(_number(route[_RTA_OIF])) if _RTA_OIF in route else None
    next_hop = route.get(_RTA_GATEWAY, host)
    return link and link._replace(next_hop_silent=_is_unresolved(to.family, link.number, next_hop))


def _is_unresolved(family: int, index: int, neighbour: bytes) -> bool:
    answer = _ask(_RTM_GETNEIGH, _NDMSG.pack(family, index, 0) + _attribute(_NDA_DST, neighbour))
    return bool(answer and _NDMSG.unpack_from(answer)[2] & (_NUD_INCOMPLETE | _NUD_FAILED))


def link_at(index: int) -> InterfaceState | None:
    if not (answer := _ask(_RTM_GETLINK, _IFINFOMSG.pack(socket.AF_UNSPEC, index, 0))):
        return None
    *_, flags = _IFINFOMSG.unpack_from(answer)
    found = _attributes(answer[_IFINFOMSG.size :])
    return InterfaceState(
        index,
        name=found.get(_IFLA_IFNAME, b"").rstrip(b"\0").decode(errors="surrogateescape"),
        is_loopback=bool(flags & _IFF_LOOPBACK),
        # A kernel that only imitates Linux may know nothing of carriers, and leave the flag clear.
        has_carrier=bool(flags & _IFF_LOWER_UP) or _IFLA_CARRIER_CHANGES not in found,
        carrier_changes=_number(found.get(_IFLA_CARRIER_CHANGES, b"")),
    )


def subscribe() -> socket.socket | None:
    """Returns a socket that becomes readable when a link, an address or a route changes."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(_open())
        # An overflow would otherwise be an error, and uvloop stops watching a socket that has one.
        sock.setsockopt(_SOL_NETLINK, _NETLINK_NO_ENOBUFS, 1)
        sock.bind((0, _RTMGRP_LINK | _RTMGRP_IFADDRS | _RTMGRP_ROUTES))
        on_failure.pop_all()
        return sock
    return None


def read_removals(subscription: socket.socket) -> set[int]:
    """Reads the changes that wait, and returns the indexes of the interfaces that were removed."""
    removed = set()
    with contextlib.suppress(OSError):
        for _ in range(_READS_AT_ONCE):
            for kind, body in _records(subscription.recv(_LONGEST_MESSAGE), _NLMSGHDR):
                if kind == _RTM_DELLINK:
                    family, index, _flags = _IFINFOMSG.unpack_from(body)
                    if family == socket.AF_UNSPEC:  # and not just taken out of a bridge
                        removed.add(index)
    return removed


def _open() -> socket.socket:
    if sys.platform != "linux":
        raise OSError("only Linux has rtnetlink")
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)


def _ask(kind: int, question: bytes) -> bytes:
    """Returns the kernel's answer, or no bytes. It is queued by the time that `send` returns."""
    with contextlib.suppress(OSError), _open() as sock:
        sock.send(_NLMSGHDR.pack(_NLMSGHDR.size + len(question), kind, _NLM_F_REQUEST) + question)
        for answer_kind, answer in _records(sock.recv(_LONGEST_MESSAGE), _NLMSGHDR):
            if answer_kind != _NLMSG_ERROR:
                return answer
    return b""


def _attribute(kind: int, value: bytes) -> bytes:
    return _RTATTR.pack(_RTATTR.size + len(value), kind) + value + bytes(-len(value) % 4)


def _attributes(data: bytes) -> dict[int, bytes]:
    return dict(_records(data, _RTATTR))


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    """Yields messages or attributes. Both start with a size and a kind, aligned to 4 bytes."""
    at = 0
    while at + header.size <= len(data):
        size, kind, *_ = header.unpack_from(data, at)
        yield kind, data[at + header.size : at + size]
        at += max(size + -size % 4, header.size)


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)
