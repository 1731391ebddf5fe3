"""What a daemon says: lines for people, JSON for programs, and a progress bar on a terminal.

A thread does the writing, so that an unread pipe or a paused terminal never blocks the loop.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from fecd.daemons.worker import Worker
from fecd.text import printable, reason

if TYPE_CHECKING:
    from rich.progress import Progress

_STDOUT, _STDERR = 1, 2
_REPEAT_AFTER = 60.0
_BURST = 20
"""Lines on one topic in a minute, where each line says something new."""


def write_all(fd: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while len(view):
        try:
            view = view[os.write(fd, view) :]
        except BlockingIOError:  # whoever shares the descriptor has made it non-blocking
            time.sleep(0.001)


def name_fields(key: str, name: bytes) -> dict[str, str]:
    """JSON holds only Unicode, so a name that is not UTF-8 also gets its exact bytes in hex."""
    text = name.decode(errors="replace")
    return {key: text} if text.encode() == name else {key: text, f"{key}_hex": name.hex()}


class Console:
    def __init__(self, *, json_lines: bool, stdout_taken: bool = False) -> None:
        self.writer = Worker("console")
        self._json_fd = (_STDERR if stdout_taken else _STDOUT) if json_lines else None
        self._topics: dict[str, tuple[float, int]] = {}
        self.shows_progress = os.isatty(_STDERR) and not json_lines
        self._bar: Progress | None = None
        self._lost_to: OSError | None = None
        """What first kept a JSON object from being written."""

    @property
    def failed(self) -> bool:
        """Whether events were lost, other than to a reader that had seen enough."""
        return self._lost_to is not None and not isinstance(self._lost_to, BrokenPipeError)

    def event(self, event: str, text: str | None = None, **fields: Any) -> None:
        """One JSON object with --json, and otherwise the text."""
        if self._json_fd is not None:
            self._write(self._json_fd, json.dumps({"event": event, **fields}))
        elif text is not None:
            self.say(text)

    def say(self, text: str) -> None:
        text = printable(text)
        if self._json_fd == _STDERR:
            self.event("message", message=text)
        else:
            self._write(_STDERR, f"fecd: {text}")

    def warn(self, topic: str, text: str, *, varies: bool = False) -> None:
        """Say something that the network could otherwise make us repeat without end."""
        now = time.monotonic()
        since, count = self._topics.get(topic, (now, 0))
        if now - since > _REPEAT_AFTER:
            since, count = now, 0
        self._topics[topic] = since, count + 1
        if count < (_BURST if varies else 1):
            self.say(text)
        elif varies and count == _BURST:
            self.say("more lines like those are left out for a minute")

    def after_writing(self, then: Callable[[bool], None]) -> None:
        """Called once all that has been said is written, with whether no event was lost."""
        self.writer.submit(lambda: self._lost_to is None, then)

    def progress(self, title: str, done: float, total: float | None, note: str) -> None:
        if self.shows_progress and not self.writer.backlog:
            self.writer.submit(partial(self._draw, printable(title), done, total, note))

    def end_progress(self) -> None:
        if self.shows_progress:
            self.writer.submit(self._erase)

    def _write(self, fd: int, line: str) -> None:
        self.writer.submit(partial(self._print, fd, line), size=len(line))

    def _print(self, fd: int, line: str) -> None:
        try:
            if self._bar is not None:
                self._bar.console.out(line, highlight=False)
            else:
                write_all(fd, (line + "\n").encode(sys.stderr.encoding, "backslashreplace"))
        except OSError as error:
            if fd == self._json_fd and self._lost_to is None:
                self._lost_to = error
                if self.failed:
                    self._print(_STDERR, f"fecd: cannot write events: {reason(error)}")

    def _draw(self, title: str, done: float, total: float | None, note: str) -> None:
        if self._bar is None:
            self._bar = _new_bar()
            self._bar.add_task("", total=None, note="")
            self._bar.start()
        self._bar.tasks[0].total = total
        self._bar.update(
            self._bar.task_ids[0], description=title, completed=done, note=note, refresh=True
        )

    def _erase(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _new_bar() -> "Progress":
    from rich.console import Console as Terminal
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TaskProgressColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Terminal(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
