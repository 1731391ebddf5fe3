"""Keeps the clients of one port from holding each other up.

The kernel charges a packet to its socket until it has left. So what waits for a client that is
slow, or that does not answer ARP, takes up the room of every client of that socket. Further sockets
at the same port, which only send, give a client a queue of its own.
"""

import contextlib
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from fecd.net.address import Address

MOST_SOCKETS = 256
"""A port opens at most this many further sockets, one for each connection that a tunnel allows."""
_BACKLOG = 64 << 10
"""Hosts stop sharing a socket once it has queued this many bytes.

The smallest usual socket takes six times as many, so nobody has been refused by then.
"""


class ReplySocket(Protocol):
    @property
    def send_queue_size(self) -> int: ...

    def close(self) -> None: ...


Socket = TypeVar("Socket", bound=ReplySocket)


class ReplySockets(Generic[Socket]):
    """This chooses the socket by which a reply leaves. The shared one serves if no other can."""

    def __init__(self, shared: Socket, open_beside: Callable[[Address], Socket]) -> None:
        self._shared, self._open_beside = shared, open_beside
        self.most = MOST_SOCKETS
        self.opened: dict[Address, Socket] = {}

    def for_host(self, to: Address) -> Socket:
        """Returns the shared socket until that has a backlog, and then one for each host."""
        if self._shared.send_queue_size < _BACKLOG and not self.opened:
            return self._shared
        host = to._replace(port=0)
        if host not in self.opened and self._shared.send_queue_size < _BACKLOG:
            return self._shared
        return self.for_client(host)

    def for_client(self, to: Address) -> Socket:
        """Gives a socket whose queue holds nothing but what goes to this address."""
        if (sock := self.opened.get(to)) is not None:
            return sock
        if to.local is not None and len(self.opened) < self.most:
            with contextlib.suppress(OSError):
                self.opened[to] = self._open_beside(to)
        return self.opened.get(to, self._shared)

    def release(self, to: Address) -> None:
        """Closes an address's own socket. What that has queued still leaves."""
        if (sock := self.opened.pop(to, None)) is not None:
            sock.close()

    def release_idle_hosts(self) -> None:
        """Call it now and then, to close the sockets that `for_host` no longer needs."""
        for to, sock in list(self.opened.items()):
            if not (to.port or sock.send_queue_size):
                self.release(to)

    def close(self) -> None:
        for to in list(self.opened):
            self.release(to)
