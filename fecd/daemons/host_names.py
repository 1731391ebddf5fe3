"""This module waits for host names that do not resolve yet, and follows those that change.

A lookup can take many seconds, so each runs in a thread.
"""

import asyncio
import contextlib
import math
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.settings import DaemonSettings
from fecd.daemons.systemd import NOTIFY_SOCKET, ServiceManager
from fecd.daemons.worker import Worker
from fecd.errors import UsageError
from fecd.net.address import Address, UnknownHost

Settings = TypeVar("Settings", bound=DaemonSettings)

_RETRY = 1.0
"""A name that has never had an address is looked up again after this many seconds."""
_REFRESH = 5.0
"""A name with an address is looked up again after this many seconds.

The system's resolver does not tell how long an answer holds.
"""


class NameFollower:
    """A follower keeps `address` at what a destination's name stands for, if it has a name.

    The last address stays while lookups fail, and if `check` refuses a new one with a UsageError.
    """

    def __init__(
        self,
        address: Address,
        console: Console,
        check: Callable[[Address], None],
        environment: Environment,
    ) -> None:
        self.address = address
        self._console = console
        self._check = check
        self._worker = Worker("lookup", environment) if address.hostname else None
        self._clock = environment.clock
        self._due = self._next_due()

    def look(self) -> None:
        """Starts a lookup if one is due. Call it often."""
        if self._worker is not None and self._clock.monotonic() >= self._due:
            self._due = math.inf
            self._worker.submit(partial(_look_up, self.address), self._handle_answer)

    def _next_due(self) -> float:
        return self._clock.monotonic() + (_REFRESH if self.address.host else _RETRY)

    def _handle_answer(self, answer: Address | None) -> None:
        name, host = self.address.hostname, self.address.host
        if answer is None:
            keeping = f"; keeping to {host}" if host else ""
            self._console.warn(f"lookup {name}", f"cannot find the host {name!r}{keeping}")
        elif answer.host != host:
            self._move(answer)
        self._due = self._next_due()

    def _move(self, answer: Address) -> None:
        name = answer.hostname
        try:
            if answer.is_unspecified:
                raise UsageError(f"{answer.host} is no host")
            self._check(answer)
        except UsageError as error:
            self._console.warn(f"refused {name}", f"ignoring the new address of {name}: {error}")
            return
        self.address = answer
        self._console.warn(f"name {name}", f"{name} is now at {answer.host}", varies=True)


def _look_up(address: Address) -> Address | None:
    with contextlib.suppress(UnknownHost):
        return address.looked_up_again()
    return None


async def await_hosts(read: Callable[[], Settings], missing: str, *, json_lines: bool) -> Settings:
    """Reads the settings again until the hosts that a daemon needs resolve. A signal exits."""
    loop = asyncio.get_running_loop()
    console = Console(json_lines=json_lines)
    worker = Worker("lookup", REAL)
    service_manager = ServiceManager(os.environ.get(NOTIFY_SOCKET, ""))
    found: asyncio.Queue[tuple[Settings, str | None] | UsageError | None] = asyncio.Queue()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, found.put_nowait, None)

    def read_later() -> tuple[Settings, str | None] | UsageError:
        time.sleep(_RETRY)
        try:
            settings = read()
            return settings, settings.awaited_host()
        except UsageError as error:
            return error

    while True:
        text = f"waiting for the network: cannot find the host {missing!r}"
        console.warn(text, text)
        service_manager.status(text)
        worker.submit(read_later, found.put_nowait)
        outcome = await found.get()
        if outcome is None:
            console.event("summary", f"stopped while {text}", seconds=0.0, status=1)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(console.writer.drain(), _RETRY)
        if outcome is None or isinstance(outcome, UsageError):
            raise outcome or SystemExit(1)
        if outcome[1] is None:
            return outcome[0]
        missing = outcome[1]
