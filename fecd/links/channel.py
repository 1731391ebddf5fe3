"""A channel moves bytes through a port, which it opens again whenever that has gone."""

import asyncio
from collections.abc import Awaitable, Callable

from fecd.errors import FecdError
from fecd.links.address import Endpoint, StandardStreams
from fecd.links.ports import Port, open_port
from fecd.text import reason

_RETRY = 0.25
"""A port is tried again after this many seconds, so that little is missed once it is back."""


class Channel:
    """One task may read while another writes. Reading is what opens the port again.

    Standard input and output cannot be opened again, so their errors raise `FecdError`. So does a
    device that can never serve, such as one that is no serial port.
    """

    def __init__(self, endpoint: Endpoint, on_change: Callable[[str | None], None]) -> None:
        """`on_change` gets each new reason why the port is away, and None once it is back."""
        self._endpoint = endpoint
        self._on_change = on_change
        self._port: Port | None = None
        self._tried = False
        self.trouble: str | None = None
        """This says why the port is away."""

    @property
    def is_open(self) -> bool:
        return self._port is not None

    async def try_open(self) -> bool:
        """Tries once to open the port, unless it is open, and says whether it now is."""
        if self._port is None:
            self._tried = True
            try:
                self._port = await open_port(self._endpoint)
            except OSError as error:
                self._note(reason(error))
            else:
                self._note(None)
        return self.is_open

    async def read(self) -> bytes:
        """Waits for some bytes, and first for the port. Returns none only at the end of input."""
        while True:
            while (port := self._port) is None:
                await asyncio.sleep(_RETRY * self._tried)
                await self.try_open()
            try:
                return await port.read()
            except OSError as error:
                self._lose(port, error, "read standard input")

    async def write(self, data: bytes) -> bool:
        """Waits until the kernel has the bytes. Returns False at once if the port is away."""
        return await self._output(lambda port: port.write(data))

    async def drain(self) -> bool:
        """Waits until all that was written has left. Returns False if the port is away."""
        return await self._output(lambda port: port.drain())

    def queued(self) -> int:
        """Returns how many of the written bytes the kernel still holds."""
        if (port := self._port) is not None:
            try:
                return port.queued()
            except OSError as error:
                self._lose(port, error, "write to standard output")
        return 0

    def close(self) -> None:
        """Closes the port. Cancel the task that reads first, or it opens the port again."""
        port, self._port = self._port, None
        if port is not None:
            port.close()

    async def _output(self, act: Callable[[Port], Awaitable[None]]) -> bool:
        if (port := self._port) is None:
            return False
        try:
            await act(port)
        except OSError as error:
            self._lose(port, error, "write to standard output")
        return port is self._port

    def _lose(self, port: Port, error: OSError, doing: str) -> None:
        if isinstance(self._endpoint, StandardStreams):
            closed = isinstance(error, BrokenPipeError)
            why = "its reader has closed it" if closed else reason(error)
            raise FecdError(f"cannot {doing}: {why}") from None
        if port is self._port:
            self.close()
            self._note(reason(error))

    def _note(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._on_change(trouble)
