"""A receiver's identity towards its senders, and the sockets that carry its reports."""

import os
import random
import socket

from blake3 import blake3

from fecd.daemons.console import Console
from fecd.daemons.settings import ReceiveSettings
from fecd.engine.reporting import Voice
from fecd.io.address import Address
from fecd.io.sockets import local_addresses, open_sender
from fecd.text import reason
from fecd.wire.control import RECEIVER_ID_SIZE


def voice_of(settings: ReceiveSettings) -> Voice:
    """The id survives a restart, so that a sender never counts one receiver twice."""
    host, out = socket.gethostname(), os.path.abspath(settings.out)
    traits = [host, settings.name, out, settings.listen, sorted(local_addresses())]
    receiver = blake3(ascii(traits).encode()).digest(RECEIVER_ID_SIZE)
    name = settings.name or f"{host}-{receiver[:2].hex()}"
    return Voice(receiver, os.fsencode(name), random.SystemRandom())


class ReportSender:
    """Reports need their own socket, since one bound to a group cannot be their source."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._sockets: dict[int, socket.socket] = {}

    def send(self, packet: bytes, to: Address) -> None:
        try:
            if to.family not in self._sockets:
                self._sockets[to.family] = open_sender(to)
            self._sockets[to.family].sendto(packet, to.name)
        except OSError as error:
            self._console.warn("report", f"cannot report to {to}: {reason(error)}")
