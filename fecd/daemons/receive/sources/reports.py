"""A receiver's reports go back to their senders through these sockets."""

import socket

from fecd.daemons.console import Console
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.sockets import open_sender, source_towards
from fecd.net.udp import UdpSocket
from fecd.text import reason

_MOST_SENDERS = 64
"""This many hosts have a socket each. The one that was answered longest ago gives way."""


class ReportSender:
    """A report leaves from the address and port that were dialled, as a firewall expects.

    Where the routing table would use another address, the way back may be another network, which
    drops the first. So a copy leaves from that one, and the sender takes whichever comes. A group
    cannot be a source, so its reports go only that second way.
    """

    def __init__(self, console: Console, listener: UdpSocket) -> None:
        self._console, self._listener = console, listener
        self._sockets: dict[str, socket.socket] = {}

    def send(self, packet: bytes, to: Address) -> None:
        answered = self._answer(packet, to)
        if answered and source_towards(to) == to.local:
            return
        try:
            self._socket_for(to).sendto(packet, to.name)
        except (OSError, FecdError) as error:
            if not answered:
                why = reason(error) if isinstance(error, OSError) else error
                self._console.warn("report", f"cannot report to {to}: {why}")

    def _answer(self, packet: bytes, to: Address) -> bool:
        return to.local is not None and not self._listener.send_all(Batch.of([packet]), to)

    def _socket_for(self, to: Address) -> socket.socket:
        """Each host has its own, so that reports which wait for one hold up no other's."""
        sock = self._sockets.pop(to.host) if to.host in self._sockets else open_sender(to)
        self._sockets[to.host] = sock
        if len(self._sockets) > _MOST_SENDERS:
            self._sockets.pop(next(iter(self._sockets))).close()
        return sock
