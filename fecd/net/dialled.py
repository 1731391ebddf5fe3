"""Lets a socket answer from the address that was dialled, on a host that has several.

Left alone, the kernel takes the source of a reply from its routing table, and a firewall or a NAT
drops a reply from an address that nobody asked. Linux tells each datagram's destination in a
control message, and takes the source of a reply in one. Here that address is an `Address.local`.
"""

import ipaddress
import socket
import struct
from typing import Any, TypeAlias

from fecd.net.address import Address

Control: TypeAlias = tuple[int, int, bytes]
"""The socket module gives a control message as its level, its type and its data."""

IP_PKTINFO, _IPV6_RECVPKTINFO, IPV6_PKTINFO = 8, 49, 50
_IN_PKTINFO, _IN6_PKTINFO = struct.Struct("i4s4x"), struct.Struct("16si")
CONTROL_SPACE = 72
"""This many bytes hold both control messages, which an IPv6 socket gets with an IPv4 datagram."""


def ask_for_destinations(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVPKTINFO, 1)


def origin_of(name: tuple[Any, ...], controls: list[Control]) -> Address:
    """Gives the sender of a datagram, from what `recvmsg` returned."""
    data = {kind: value for _, kind, value in controls}
    return with_local(Address.of(name), data.get(IP_PKTINFO) or data.get(IPV6_PKTINFO) or b"")


def with_local(origin: Address, info: bytes) -> Address:
    """Adds the address that a datagram came to, from the data of either control message.

    For a broadcast, IPv4 names the interface's own address. A group of IPv6 gives none.
    """
    if len(info) == _IN_PKTINFO.size:
        return origin._replace(local=socket.inet_ntoa(_IN_PKTINFO.unpack(info)[1]))
    if not info:
        return origin
    packed, index = _IN6_PKTINFO.unpack(info)
    if (local := ipaddress.IPv6Address(packed)).is_multicast:
        return origin
    return origin._replace(local=str(local), scope=index if local.is_link_local else origin.scope)


def source_control(to: Address) -> Control:
    """Gives the control message that makes a datagram leave from `to.local`."""
    assert to.local is not None
    if ":" in to.local:
        info = _IN6_PKTINFO.pack(socket.inet_pton(socket.AF_INET6, to.local), to.scope)
        return socket.IPPROTO_IPV6, IPV6_PKTINFO, info
    return socket.IPPROTO_IP, IP_PKTINFO, _IN_PKTINFO.pack(0, socket.inet_aton(to.local))


def send_to(sock: socket.socket, datagram: bytes | memoryview, to: Address) -> None:
    if to.local is None:
        sock.sendto(datagram, to.name)
    else:
        sock.sendmsg([datagram], [source_control(to)], 0, to.name)
