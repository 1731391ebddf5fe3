"""Opens UDP sockets, and deals with interfaces, multicast, checksums, buffers and path MTUs."""

import contextlib
import errno
import re
import socket
import struct
import sys
from collections.abc import Iterator
from typing import NamedTuple

from fecd.errors import FecdError, UsageError
from fecd.net import dialled, netlink
from fecd.net.address import Address
from fecd.text import reason

# Linux's numbers for options that the socket module does not name.
_SO_NO_CHECK, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 11, 32, 33
_UDP_NO_CHECK6_TX, _UDP_NO_CHECK6_RX = 101, 102
_MCAST_JOIN_GROUP, _MCAST_JOIN_SOURCE_GROUP = 42, 46
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_IP_MTU, _IPV6_MTU = 14, 24
_SOCKADDR_STORAGE, _IFNAMSIZ = 128, 16

LINUX = sys.platform == "linux"
RECEIVE_BUFFER = 64 << 20
"""A listener asks for a buffer of this many bytes, which takes memory only while it is behind."""
ENOUGH_BUFFER = 4 << 20
"""Other sockets ask for this many bytes, and so does one that is refused a larger buffer."""
INTERFACE_HINT = "name the interface for multicast with --interface"
_SEND_BUFFER = 768 << 10
"""These bytes hold under 700 full packets, and fill before an interface's usual queue of 1,000."""
_NOT_YET = (
    errno.ENETUNREACH,
    errno.EHOSTUNREACH,
    errno.ENETDOWN,
    errno.EADDRNOTAVAIL,
    errno.ENODEV,
)
_INTERFACE_NAME = r"(?![0-9.]+$)[^\s/:]{1,15}"
"""This matches the names that Linux allows, except those that are surely an address."""
_LINK_SCOPE_GROUP = r"ff.[12]:.*"


class NetworkNotReady(FecdError):
    """An interface, an address or a route is missing, and may yet come."""


class NoSuchInterface(NetworkNotReady, UsageError):
    """A missing interface is the user's mistake, unless the command can wait for it."""


class Route(NamedTuple):
    """A route has the interface that leads to an address, and the longest UDP payload that fits."""

    interface: str | None
    largest_packet: int
    link: netlink.InterfaceState | None = None
    has_source: bool = True
    """Without an address, IPv4 is sent from 0.0.0.0, and other hosts drop it."""


def interface_index(name: str | None) -> int:
    if name is None:
        return 0
    try:
        return socket.if_nametoindex(name)
    except (OSError, ValueError):
        names = ", ".join(known for _, known in socket.if_nameindex())
        kind = NoSuchInterface if re.fullmatch(_INTERFACE_NAME, name) else UsageError
        raise kind(f"there is no interface {name!r}; this host has {names}") from None


def default_interface(at: Address) -> str | None:
    """Returns the interface that routing picks for a group. One of link scope must name its own."""
    if not at.is_multicast or at.scope or re.fullmatch(_LINK_SCOPE_GROUP, at.host):
        return None
    link = netlink.link_towards(at)
    return link.name if link else None


def _failure(error: OSError, text: str) -> FecdError:
    return NetworkNotReady(text) if error.errno in _NOT_YET else FecdError(text)


@contextlib.contextmanager
def _opening(address: Address, action: str) -> Iterator[socket.socket]:
    sock = None
    try:
        sock = socket.socket(address.family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        yield sock
    except OSError as error:
        if sock is not None:
            sock.close()
        hint = ""
        if address.is_multicast and error.errno in (errno.ENODEV, errno.ENETUNREACH, errno.EINVAL):
            hint = f"; {INTERFACE_HINT}"
        raise _failure(error, f"cannot {action} {address}: {reason(error)}{hint}") from None


def open_sender(
    to: Address,
    interface: str | None = None,
    ttl: int | None = None,
    *,
    checksum: bool = True,
    source: Address | None = None,
) -> socket.socket:
    """Opens a socket that is never connected, so an absent receiver causes no "connection refused".

    Several may have the port of one `source`, so first ask `check_free` about it.
    """
    index = interface_index(interface)
    with _opening(to, "send to" if source is None else f"send from {source} to") as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        v6 = to.family == socket.AF_INET6
        level = socket.IPPROTO_IPV6 if v6 else socket.IPPROTO_IP
        if to.is_multicast:
            if index and v6:
                sock.setsockopt(level, socket.IPV6_MULTICAST_IF, index)
            elif index:
                sock.setsockopt(level, socket.IP_MULTICAST_IF, struct.pack("8xi", index))
            hops = socket.IPV6_MULTICAST_HOPS if v6 else socket.IP_MULTICAST_TTL
        else:
            _keep_to_interface(sock, interface)
            hops = socket.IPV6_UNICAST_HOPS if v6 else socket.IP_TTL
        if ttl is not None:
            sock.setsockopt(level, hops, ttl)
        if not checksum:
            _send_unchecked(sock)
        enlarge_buffers(sock)
        if source is not None and to.host:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, bool(source.port))
            sock.bind(("", source.port) if source.is_unspecified else source.rescoped().name)
    return sock


def _send_unchecked(sock: socket.socket) -> None:
    _need_linux("--no-udp-checksum")
    sock.setsockopt(socket.SOL_SOCKET, _SO_NO_CHECK, 1)  # for IPv4, from either family
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX, 1)


def enlarge_buffers(sock: socket.socket, receive: int = ENOUGH_BUFFER) -> None:
    _enlarge(sock, socket.SO_SNDBUF, _SO_SNDBUFFORCE, _SEND_BUFFER)
    _enlarge(sock, socket.SO_RCVBUF, _SO_RCVBUFFORCE, receive)


def reply_address(to: Address) -> Address:
    """Returns where to listen for an address's replies: any port, on loopback if that will do."""
    v6 = to.family == socket.AF_INET6
    if to.is_loopback and "." not in to.host:
        return Address("::1", 0)
    return Address("::" if v6 else "127.0.0.1" if to.is_loopback else "0.0.0.0", 0)


def open_listener(
    at: Address,
    interface: str | None = None,
    source: str | None = None,
    *,
    checksum: bool = True,
    two_way: bool = False,
    buffer: int | None = None,
    answers: bool = False,
) -> socket.socket:
    """Opens a listening socket. With `two_way`, what it sends follows `checksum` too.

    One that `answers` learns which of this host's addresses each datagram was sent to.
    """
    index = interface_index(interface or at.zone) or at.scope
    with _opening(at, "listen on") as sock:
        if not checksum and at.family == socket.AF_INET6:
            _need_linux("--no-udp-checksum")
            sock.setsockopt(socket.IPPROTO_UDP, _UDP_NO_CHECK6_RX, 1)
        if two_way and not checksum:
            _send_unchecked(sock)
        enlarge_buffers(sock, buffer or RECEIVE_BUFFER)
        if at.is_multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind(at._replace(scope=index).name)
            if at.family == socket.AF_INET6:
                # IPv6 hears a group on any interface where some other socket has joined it.
                with contextlib.suppress(PermissionError):  # before Linux 5.7, without privileges
                    _keep_to_interface(sock, interface)
            _join(sock, at, index, source)
        else:
            _keep_to_interface(sock, None if interface == at.zone else interface)
            if answers and LINUX:
                dialled.ask_for_destinations(sock)
            sock.bind(at.rescoped().name)
    return sock


def open_beside(listener: socket.socket, client: Address) -> socket.socket:
    """Opens a socket that sends from a listener's port, with its options, and receives nothing.

    It is connected to itself, so the kernel goes on giving all that comes to the listener. Only a
    datagram that comes between the two calls is lost. The listener was bound without SO_REUSEPORT,
    as another fecd's would be, so that still finds the port in use.
    """
    assert client.local is not None
    v6 = listener.family == socket.AF_INET6
    mapped = "::ffff:" * (v6 and ":" not in client.local)
    name = Address(mapped + client.local, listener.getsockname()[1], client.scope).name
    copied = [(socket.SOL_SOCKET, _SO_NO_CHECK), *[(socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX)] * v6]
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(listener.family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        for option in copied:
            sock.setsockopt(*option, listener.getsockopt(*option))
        if device := listener.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, _IFNAMSIZ):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        enlarge_buffers(sock)
        for each in (listener, sock):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind(name)
        sock.connect(name)
        on_failure.pop_all()
    return sock


def source_towards(to: Address) -> str | None:
    """Gives the address that the routing table would send from, if it has a route."""
    with contextlib.suppress(OSError), socket.socket(to.family, socket.SOCK_DGRAM) as probe:
        probe.connect(to.name)
        return Address.of(probe.getsockname()).plain_host
    return None


def check_local(at: Address, action: str) -> None:
    """Raises if this host does not have the address."""
    interface_index(at.zone)
    with _opening(at, action) as probe, probe:
        probe.bind(at.rescoped()._replace(port=0).name)


def check_free(at: Address, action: str) -> None:
    """Raises if this host does not have the address, or another program has its port."""
    interface_index(at.zone)
    with _opening(at, action) as probe, probe:
        probe.bind(at.rescoped().name)


def _join(sock: socket.socket, group: Address, index: int, source: str | None) -> None:
    _need_linux("multicast")
    v6 = group.family == socket.AF_INET6
    level = socket.IPPROTO_IPV6 if v6 else socket.IPPROTO_IP
    # By default a socket also gets what any other socket on the host has joined.
    with contextlib.suppress(OSError):
        sock.setsockopt(level, _IPV6_MULTICAST_ALL if v6 else _IP_MULTICAST_ALL, 0)
    request = struct.pack("I0P", index) + group.pack().ljust(_SOCKADDR_STORAGE, b"\0")
    if source is None:
        sock.setsockopt(level, _MCAST_JOIN_GROUP, request)
    else:
        request += Address(source, 0).pack().ljust(_SOCKADDR_STORAGE, b"\0")
        sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, request)


def _keep_to_interface(sock: socket.socket, interface: str | None) -> None:
    if interface is not None:
        _need_linux("--interface")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())


def _need_linux(feature: str) -> None:
    if not LINUX:
        raise UsageError(f"{feature} needs Linux")


def _enlarge(sock: socket.socket, option: int, privileged_option: int, size: int) -> None:
    # Linux caps the plain option at a sysctl without saying so. Other systems refuse instead.
    attempts = [(privileged_option, size)] * LINUX + [(option, size), (option, ENOUGH_BUFFER)]
    for attempt in attempts:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, *attempt)
            return


def receive_buffer(sock: socket.socket) -> int:
    """Returns the bytes that were granted. Linux reports twice that, with its own records."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if LINUX else 1)


def find_route(to: Address, interface: str | None, source: Address | None = None) -> Route:
    """Asks the kernel how it would reach an address. Nothing is sent."""
    if not to.host:
        raise NetworkNotReady(f"cannot find the host {to.hostname!r}")
    index = interface_index(interface or to.zone) or to.scope
    source = None if source is None or source.is_unspecified else source._replace(port=0)
    with open_sender(to, interface, source=source) as probe:
        try:
            probe.connect(to._replace(scope=index).name)
        except OSError as error:
            hint = "; name the interface with --interface" * (to.needs_interface and not index)
            raise _failure(error, f"cannot reach {to}: {reason(error)}{hint}") from None
        mtu = 65535
        if LINUX and to.family == socket.AF_INET6:
            mtu = min(mtu, probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU))
        elif LINUX:
            mtu = min(mtu, probe.getsockopt(socket.IPPROTO_IP, _IP_MTU))
        local = Address.of(probe.getsockname()).host
    largest = mtu - to.ip_udp_overhead
    if (link := netlink.link_towards(to, index, source.host if source else None)) is None:
        return Route(interface or local_addresses().get(local), largest)
    return Route(interface or link.name, largest, link, local != "0.0.0.0" or link.is_loopback)


def comes_back(to: Address, listening_at: Address) -> bool:
    """Says whether what this host sends to an address would reach its own listener."""
    everywhere = {"::": (socket.AF_INET, socket.AF_INET6), "0.0.0.0": (socket.AF_INET,)}
    if to.port == listening_at.port and to.family in everywhere.get(listening_at.host, ()):
        here = to.is_loopback or to.is_unspecified or to.host in local_addresses()
        return here or is_broadcast(to)
    return bool(to.host) and to[:3] == listening_at[:3]


def is_broadcast(to: Address) -> bool:
    """Says whether an address is 255.255.255.255, or broadcasts on a network of this host."""
    if to.family != socket.AF_INET or to.is_multicast or not to.host:
        return False
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        if probe.connect_ex(to.name) != errno.EACCES:
            return to.needs_interface
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        return not probe.connect_ex(to.name)


def local_addresses() -> dict[str, str]:
    """Returns each address of this host, with the name of its interface."""
    import ifaddr

    return {
        ip.ip if isinstance(ip.ip, str) else ip.ip[0]: adapter.name
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
    }
