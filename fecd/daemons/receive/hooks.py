"""A hook is one run of `--exec` or `--exec-synced`, which never goes through a shell."""

import asyncio
import os
import shutil
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fecd.daemons.console import Console
from fecd.engine.receive.counters import ReceiveCounters
from fecd.errors import UsageError
from fecd.journal import Priority, output_for
from fecd.storage.directory import running_hooks
from fecd.text import reason
from fecd.wire.keyring import Keyring

_BOOKKEEPING = 1024
"""Each waiting hook counts for this many bytes of the output's backlog."""
_LAST_START = 0.25
"""Seconds after a signal in which hooks still start. A later one might not get to its end."""
_SIGNAL_RACE = 0.05
"""Seconds to wait after a hook was killed, since a signal to the group may reach us later."""
_EARLIER_HOOK_INTERVAL = 0.1
"""Seconds between looks at a hook that an earlier run has left running."""


class _Hook(NamedTuple):
    path: Path
    signer: bytes
    then: Callable[[], None]


class Hooks:
    """This queue runs its hooks one at a time, in order."""

    def __init__(
        self,
        command: list[str],
        console: Console,
        counters: ReceiveCounters,
        stopping: asyncio.Event,
        state: Path,
        keyring: Keyring,
        flag: str = "--exec",
    ) -> None:
        if shutil.which(command[0]) is None:
            raise UsageError(f"{flag}: cannot find the program {command[0]!r}")
        self._command, self._console, self._counters = command, console, counters
        self._stopping, self._state, self._keyring = stopping, state, keyring
        self._flag = flag
        self._earlier = running_hooks.still_running(state)
        self._waiting: deque[_Hook] = deque()
        self._running: asyncio.Task[None] | None = None
        self._halted = asyncio.create_task(self._until_halted())

    @property
    def waiting(self) -> int:
        """Returns the number of files whose hook has not run to its end."""
        return len(self._waiting)

    @property
    def backlog(self) -> int:
        return len(self._waiting) * _BOOKKEEPING if self._running else 0

    def run(self, path: Path, signer: bytes, then: Callable[[], None]) -> None:
        """Queues a hook. `path` must be absolute, so that no name can pass for an option."""
        self._waiting.append(_Hook(path, signer, then))
        if self._running is None and not self._halted.done():
            self._running = asyncio.create_task(self._run_all())

    async def _until_halted(self) -> None:
        await self._stopping.wait()
        await asyncio.sleep(_LAST_START)

    async def _outwait_earlier_hooks(self) -> None:
        """Waits for hooks that an earlier run started, which may yet read or remove their files."""
        pids = ", ".join(map(str, self._earlier))
        self._console.say(
            f"waiting for {self._flag} to end, which an earlier run started as process {pids}"
        )
        while self._earlier and not self._halted.done():
            await asyncio.sleep(_EARLIER_HOOK_INTERVAL)
            self._earlier = [
                n for n in running_hooks.still_running(self._state) if n in self._earlier
            ]
        if not (self._earlier or os.path.lexists(self._waiting[0].path)):
            self._waiting.popleft().then()  # That hook has taken its file.

    async def _run_all(self) -> None:
        if self._earlier:
            await self._outwait_earlier_hooks()
        while self._waiting and not self._halted.done():
            path, signer, then = self._waiting[0]
            async with self._console.lend_terminal():
                trouble = await self._run_one(path, signer)
            if trouble:
                if self._stopping.is_set():  # It may have been stopped along with us.
                    self._halted.cancel()
                    break
                self._counters.hooks_failed += 1
                self._console.warn(
                    "hook",
                    f"{self._flag} failed for {path}: {trouble}",
                    varies=True,
                    priority=Priority.ERROR,
                )
            self._waiting.popleft()
            then()
        self._running = None

    async def _run_one(self, path: Path, signer: bytes) -> str | None:
        if not self._keyring.accepts(signer):
            return "it was not run, since no key that is trusted now has signed the file"
        name = self._keyring.trusted.get(signer, "")
        variables = os.environ | {"FECD_SIGNER": signer.hex(), "FECD_SIGNER_NAME": name}
        try:
            with output_for(self._command[0]) as output:
                child = await asyncio.create_subprocess_exec(
                    *self._command,
                    path,
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env=variables,
                )
        except OSError as error:
            return reason(error)
        with running_hooks.recorded(self._state, child.pid):
            status = await child.wait()
        if not 0 <= status < 128:
            await asyncio.sleep(_SIGNAL_RACE)
        return f"exit status {status}" if status else None
