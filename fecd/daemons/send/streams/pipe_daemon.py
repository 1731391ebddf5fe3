"""This daemon sends standard input as a byte stream."""

import asyncio
import contextlib
import fcntl
import functools
import os
import select
import selectors
from typing import TYPE_CHECKING, Any

from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import Environment
from fecd.daemons.keys import Keys
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.streams.outgoing import OutgoingStream, stream_kernels
from fecd.daemons.settings import SendSettings
from fecd.engine.send import defaults
from fecd.errors import FecdError
from fecd.net.sockets import LINUX
from fecd.text import reason
from fecd.wire.header import Kind

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject

_STDIN = 0
_CHUNK = 256 << 10
"""Standard input is read this many bytes at a time."""
_PIPE_SIZE = 1 << 20
"""A pipe on standard input is enlarged to this many bytes, so that it can fill such reads."""
_SHORT_READ = 64 << 10
"""A read of fewer bytes than this compresses poorly, since each is compressed alone."""
_GATHER = 0.02
"""With `--compress` and no `--latency`, input gathers for this many seconds after such a read."""
_FLUSH = 0.1
"""Without `--flush`, a short generation is closed after this many seconds."""
_SIGNAL_RACE = 0.05
"""The end of the input is believed after this many seconds.

Ctrl-C also ends the program that writes the input, and that end may arrive before the signal does.
"""


@functools.cache
def _input_selector() -> selectors.DefaultSelector:
    """Returns a selector that is readable when standard input is, for the loop to watch instead.

    The loop makes what it watches non-blocking, for every process that shares the terminal or pipe.
    """
    selector = selectors.DefaultSelector()
    selector.register(_STDIN, selectors.EVENT_READ)
    return selector


class PipeSendDaemon(Daemon):
    role = "send"
    reloadable = ("rate",)
    """The key is not among them: with another key, receivers would see another stream."""

    def __init__(self, settings: SendSettings, console: Console, environment: Environment) -> None:
        super().__init__(settings, console, environment)
        self._settings = settings
        self.uplink = Uplink(self, settings, defaults.BYTES, replays=True)
        self.counters = self.uplink.counters
        self._watching = False
        self._gathers = settings.compress and not settings.latency
        self._gathering = False
        self._at_end = False
        """This is True once nothing more is to be read."""
        self._whole: bool | None = None
        """Once the stream has ended, this says whether it had all of the input."""
        if os.isatty(_STDIN):
            console.shows_progress = False  # The bar would overwrite what is being typed.

    def kernels(self) -> list[str]:
        return stream_kernels(self._settings, self.uplink)

    def bind(self) -> None:
        self.uplink.bind()

    def apply_settings(self, settings: SendSettings, keys: Keys) -> None:
        self.uplink.change_rate(settings.rate)

    def subject(self) -> "Subject":
        from fecd.daemons.send.status import StreamSubject

        return StreamSubject(self.uplink, "standard input")

    def summary(self) -> tuple[str, dict[str, Any]]:
        return self.uplink.summary()

    async def serve(self) -> int:
        uplink = self.uplink
        if LINUX:
            with contextlib.suppress(OSError):
                fcntl.fcntl(_STDIN, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        await uplink.open([])
        stream = OutgoingStream(self, uplink, self._settings, Kind.BYTES, _FLUSH)
        self.engine = stream.engine
        sending = asyncio.ensure_future(uplink.driver.drive(self.engine, self._feed))
        await stream.follow(sending)
        self._end()
        if not (sent := await self.wait_with_grace(sending) and self._whole):
            self.console.say("stopped before the end of the stream was sent")
        return int(not sent or uplink.missed_data or uplink.starved_by_firewall)

    def _feed(self) -> None:
        """Reads standard input once, if it is ready and the engine has room.

        The loop watches the input only after it was found unready, because epoll refuses regular
        files, which are always ready.
        """
        if self._at_end or self._gathering:
            return
        ready = not self.engine.full and bool(select.select([_STDIN], [], [], 0)[0])
        self._watch(wanted=not (ready or self.engine.full))
        if not ready:
            return
        try:
            data = os.read(_STDIN, _CHUNK)
        except BlockingIOError:
            return
        except OSError as error:
            raise FecdError(f"cannot read standard input: {reason(error)}") from None
        if data:
            self.engine.handle_bytes(data, self.environment.clock.monotonic())
            if self._gathers and len(data) < _SHORT_READ:
                self._gathering = True
                self._watch(wanted=False)
                self.loop.call_later(_GATHER, self._end_gathering)
        else:
            self._at_end = True
            self.loop.call_later(_SIGNAL_RACE, self._end)
        self.uplink.driver.run_soon()

    def _end_gathering(self) -> None:
        self._gathering = False
        self._feed()

    def _watch(self, *, wanted: bool) -> None:
        if wanted and not self._watching:
            self.loop.add_reader(_input_selector().fileno(), self._feed)
        elif self._watching and not wanted:
            self.loop.remove_reader(_input_selector().fileno())
        self._watching = wanted

    def _end(self) -> None:
        if self._whole is None:
            self._whole = self._at_end and not self.stopping.is_set()
            self._at_end = True
            self._watch(wanted=False)
            self.engine.handle_end(self.environment.clock.monotonic(), whole=self._whole)
            self.uplink.driver.run()
