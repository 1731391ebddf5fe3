"""Runs the user's command for each finished file, one at a time and never through a shell."""

import asyncio
import shutil
from collections import deque
from pathlib import Path

from fecd.daemons.console import Console
from fecd.errors import UsageError
from fecd.text import reason

_STDERR, _BOOKKEEPING = 2, 1024


class Hooks:
    def __init__(self, command: list[str], console: Console) -> None:
        if shutil.which(command[0]) is None:
            raise UsageError(f"--exec: cannot find the program {command[0]!r}")
        self._command, self._console = command, console
        self._waiting: deque[Path] = deque()
        self._task: asyncio.Task[None] | None = None

    @property
    def backlog(self) -> int:
        return len(self._waiting) * _BOOKKEEPING

    def run(self, path: Path) -> None:
        """`path` is absolute, so no name can pass for an option."""
        self._waiting.append(path)
        if len(self._waiting) == 1:
            self._task = asyncio.create_task(self._run_all())

    async def _run_all(self) -> None:
        while self._waiting:
            path = self._waiting[0]
            try:
                child = await asyncio.create_subprocess_exec(
                    *self._command, path, stdin=asyncio.subprocess.DEVNULL, stdout=_STDERR
                )
                trouble = f"exit status {status}" if (status := await child.wait()) else None
            except OSError as error:
                trouble = reason(error)
            if trouble:
                self._console.warn("hook", f"--exec failed for {path}: {trouble}", varies=True)
            self._waiting.popleft()
