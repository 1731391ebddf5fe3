"""Lets a test play a program, or the name server, inside a network namespace that it has made."""

import contextlib
import ctypes
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from select import select

import pytest

from rig.cable import two_hosts
from rig.daemons import FECD, MIB, wait_until

_CLONE_NEWNET = 0x40000000
_MOUNT = (
    'for f in resolv.conf nsswitch.conf; do mount --bind "$0/$f" /etc/$f || exit; done; exec "$@"'
)


def inside(host, work):
    """Runs a function in a thread that has entered the namespace, and gives its result."""

    def enter_and_work():
        with open(f"/run/netns/{host}") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0
        return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(enter_and_work).result()


@pytest.fixture
def cable(namespaces):
    with two_hosts() as made:
        made.make()
        yield made


@pytest.fixture
def app():
    """Opens a program's socket on a host."""
    with contextlib.ExitStack() as opened:

        def open_one(host, at, port=0):
            family = socket.AF_INET6 if ":" in at else socket.AF_INET
            sock = opened.enter_context(
                inside(host, lambda: socket.socket(family, socket.SOCK_DGRAM))
            )
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
            sock.settimeout(30)
            sock.bind((at, port))
            return sock

        yield open_one


def arrives(sender, to, listener, datagram=b"hello"):
    """Sends the datagram again and again until it arrives."""

    def try_once():
        sender.sendto(datagram, to)
        while select([listener], [], [], 0.1)[0]:
            if listener.recv(2000) == datagram:
                return True
        return False

    return wait_until(try_once)


class NameServer:
    """Answers from `addresses`, and never answers for the names in `ignored`."""

    def __init__(self, sock, rig, host, directory):
        self.addresses, self.ignored, self.unanswered = {}, set(), 0
        self._socket, self._rig, self._host, self._directory = sock, rig, host, directory
        (directory / "resolv.conf").write_text("nameserver 127.0.0.53\noptions timeout:30\n")
        (directory / "nsswitch.conf").write_text("hosts: dns\n")
        self.running = True
        self.thread = threading.Thread(target=self._serve)
        self.thread.start()

    def fecd(self, command, *arguments):
        """Starts a command that knows no other name server."""
        private = "unshare", "--mount", "sh", "-c", _MOUNT, self._directory
        return self._rig.start(*private, *FECD, command, "--json", *arguments, host=self._host)

    def _serve(self):
        while self.running:
            if select([self._socket], [], [], 0.05)[0]:
                question, asker = self._socket.recvfrom(512)
                if answer := self._answer(question):
                    self._socket.sendto(answer, asker)

    def _answer(self, question):
        labels, at = [], 12
        while size := question[at]:
            labels.append(question[at + 1 : at + 1 + size].decode())
            at += 1 + size
        name, kind = ".".join(labels), question[at + 1 : at + 5]
        if name in self.ignored:
            self.unanswered += 1
            return None
        address, record = self.addresses.get(name), b""
        family = socket.AF_INET6 if kind[1] == 28 else socket.AF_INET
        if address and (":" in address) == (family == socket.AF_INET6):
            data = socket.inet_pton(family, address)
            record = b"\xc0\x0c" + kind + bytes(4) + len(data).to_bytes(2) + data
        flags = b"\x81\x80" if address else b"\x81\x83"
        counts = bytes([0, 1, 0, bool(record), 0, 0, 0, 0])
        return question[:2] + flags + counts + question[12 : at + 5] + record


@pytest.fixture
def dns(rig, cable, app, tmp_path_factory):
    """The name server of the near host."""
    sock = app(cable.near, "127.0.0.53", 53)
    server = NameServer(sock, rig, cable.near, tmp_path_factory.mktemp("etc"))
    yield server
    server.running = False
    server.thread.join()
