"""Opens Linux's packet sockets, which get each frame before the kernel has judged it."""

import contextlib
import errno
import socket
import struct
from typing import NamedTuple

from fecd.errors import FecdError, UsageError
from fecd.net import sockets
from fecd.net.address import Address
from fecd.net.capture.links import ARPHRD_LOOPBACK, BY_HARDWARE, Framing
from fecd.net.capture.socket_filter import keep_out_others
from fecd.net.udp import BatchedSocket
from fecd.text import reason

# The names and numbers of linux/if_packet.h and if_ether.h.
_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 263, 1, 1
_PACKET_MREQ = struct.Struct("iH10x")
_ETH_P_ALL = 3


class Tap(NamedTuple):
    """A tap is an open packet socket, with the kind of its interface."""

    socket: socket.socket
    framing: Framing
    is_loopback: bool


def check_permission() -> None:
    _new_socket().close()


def _new_socket() -> socket.socket:
    if not sockets.LINUX:
        raise UsageError("--capture needs Linux")
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    except PermissionError:
        advice = "run it as root, or grant that as docs/guides/deployment.md shows"
        raise FecdError(f"--capture needs the capability CAP_NET_RAW; {advice}") from None
    except OSError as error:
        hint = "; under systemd, add AF_PACKET to RestrictAddressFamilies"
        hint *= error.errno == errno.EAFNOSUPPORT
        raise FecdError(f"cannot open a packet socket: {reason(error)}{hint}") from None


def open_tap(interface: str, port: int) -> Tap:
    """Opens a tap, which makes the interface promiscuous so that a damaged address passes too."""
    index = sockets.interface_index(interface)
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(_new_socket())
        try:
            sock.bind((interface, 0))  # with no protocol, so nothing comes ahead of the filter
            if (hardware := sock.getsockname()[3]) not in BY_HARDWARE:
                kinds = "Ethernet, 802.11 in monitor mode, and links that carry bare IP"
                raise UsageError(f"{interface} has link type {hardware}; --capture reads {kinds}")
            keep_out_others(sock, BY_HARDWARE[hardware], port)
            sockets.enlarge_buffers(sock, sockets.RECEIVE_BUFFER)
            promiscuous = _PACKET_MREQ.pack(index, _PACKET_MR_PROMISC)
            sock.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
            sock.bind((interface, _ETH_P_ALL))
        except OSError as error:
            kind = sockets.NetworkNotReady if error.errno == errno.ENODEV else FecdError
            raise kind(f"cannot capture on {interface}: {reason(error)}") from None
        on_failure.pop_all()
    return Tap(sock, BY_HARDWARE[hardware], hardware == ARPHRD_LOOPBACK)


class FrameSocket(BatchedSocket):
    """This socket only receives, and its batches are of whole frames."""

    def __init__(self, sock: socket.socket, address: Address) -> None:
        self.address = address
        super().__init__(sock, offload=False)

    def _adopt(self, sock: socket.socket) -> None:
        self.socket, self.fd, self._drops_seen = sock, sock.fileno(), 0

    def restore_features(self) -> None:
        """Does nothing, since a packet socket has no features that a send could turn off."""
