"""The console writes lines for people, JSON for programs, and a progress bar on a terminal.

A thread does the writing, so that an unread pipe or a paused terminal never blocks the loop. In
systemd's journal an event is information, and anything else is a warning unless it is marked.
"""

import asyncio
import contextlib
import itertools
import json
import os
import select
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from functools import partial
from json.encoder import encode_basestring_ascii
from typing import TYPE_CHECKING, Any

from fecd.daemons.environment import REAL, Environment
from fecd.daemons.progress import ProgressBar, fit
from fecd.daemons.worker import Worker
from fecd.journal import Priority, is_journal, label
from fecd.text import printable, reason

if TYPE_CHECKING:
    from fecd.daemons.problems import Problems

_STDOUT = 1
_STDERR = 2
_REPEAT_AFTER = 60.0
"""A warning on one topic is repeated only after this many seconds."""
_BURST = 20
"""A topic whose lines each say something new may have this many in a minute."""
_REDRAW_AFTER = 0.1
"""The bar is redrawn after this many seconds, since figures that change faster cannot be read."""
_ERASE_PATIENCE = 1.0
"""A child waits at most this many seconds for the bar to go, since a terminal can be paused."""
_USUAL_COLUMNS = 80
"""This width is assumed for a terminal that does not know its size, such as a serial line."""
_LINES_AT_ONCE = 1024
"""One job of the writer has at most this many lines, since it copies their text to encode it."""


def write_all(fd: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while len(view):
        try:
            view = view[os.write(fd, view) :]
        except BlockingIOError:  # Whoever shares the descriptor has made it non-blocking.
            time.sleep(0.001)


def _pieces(lines: bytes) -> Iterator[bytes]:
    """Yields as many whole lines as a pipe takes at once, so that no kill or writer cuts one."""
    start = 0
    while start < len(lines):
        last = lines.rfind(b"\n", start, start + select.PIPE_BUF)
        end = 1 + (last if last >= 0 else lines.index(b"\n", start))
        yield lines[start:end]
        start = end


def name_json(key: str, name: bytes) -> str:
    """Returns a name as a JSON field. One that is not UTF-8 also gets its exact bytes in hex."""
    text = name.decode(errors="replace")
    field = f'"{key}": {encode_basestring_ascii(text)}'
    return (
        field
        if name.isascii() or text.encode() == name
        else f'{field}, "{key}_hex": "{name.hex()}"'
    )


def file_json(path: bytes, name: bytes, size: int) -> str:
    """Returns the JSON fields with which every event about a file begins."""
    return f'{name_json("path", path)}, {name_json("name", name)}, "bytes": {size}'


class Console:
    """A console owns a daemon's standard output and standard error."""

    def __init__(
        self, *, json_lines: bool, stdout_taken: bool = False, environment: Environment = REAL
    ) -> None:
        self.writer = Worker("console", environment)
        self._clock = environment.clock
        self._json_fd = (_STDERR if stdout_taken else _STDOUT) if json_lines else None
        self._journals = {fd for fd in (_STDOUT, _STDERR) if is_journal(fd)}
        self._topics: dict[str, tuple[float, int]] = {}
        self.problems: Problems | None = None
        """With `--metrics`, this hears of each warning, even one that is not repeated."""
        data_on_screen = stdout_taken and os.isatty(_STDOUT)
        self.shows_progress = os.isatty(_STDERR) and not (json_lines or data_on_screen)
        self._bar: ProgressBar | None = None
        self._drawn = False
        self._redraw_at = 0.0
        self._borrowers = 0
        """This many child processes may be writing to the terminal, so no bar is drawn."""
        self._shown_since_lent = False
        self._lost_to: OSError | None = None
        """This is the first error that kept a JSON object from being written."""

    @property
    def failed(self) -> bool:
        """Says whether events were lost, other than to a reader that had closed its pipe."""
        return self._lost_to is not None and not isinstance(self._lost_to, BrokenPipeError)

    def event(self, event: str, text: str | None = None, **fields: Any) -> None:
        """Writes one JSON object with --json, and otherwise the text."""
        priority = Priority.ERROR if event == "summary" and fields["status"] else Priority.INFO
        if self._json_fd is not None:
            self._write(self._json_fd, json.dumps({"event": event, **fields}), priority)
        elif text is not None:
            self.say(text, priority)

    def events(self, event: str, texts: Iterable[str], fields: Iterable[str]) -> None:
        """Writes many events of one kind. Each of `fields` is JSON already, without the braces.

        Only one of `texts` and `fields` is read, so both should be generators.
        """
        if self._json_fd is not None:
            self._write_lines(self._json_fd, (f'{{"event": "{event}", {each}}}' for each in fields))
        else:
            self._write_lines(_STDERR, (f"fecd: {printable(text)}" for text in texts))

    def say(self, text: str, priority: Priority = Priority.WARNING) -> None:
        text = printable(text)
        if self._json_fd == _STDERR:
            self._write(_STDERR, json.dumps({"event": "message", "message": text}), priority)
        else:
            self._write(_STDERR, f"fecd: {text}", priority)

    def warn(
        self, topic: str, text: str, *, varies: bool = False, priority: Priority = Priority.WARNING
    ) -> None:
        """Says something that the network could otherwise have repeated without end."""
        if priority is not Priority.INFO:
            self.note(topic, text)
        now = self._clock.monotonic()
        since, count = self._topics.get(topic, (now, 0))
        if now - since > _REPEAT_AFTER:
            since, count = now, 0
        self._topics[topic] = since, count + 1
        if count < (_BURST if varies else 1):
            self.say(text, priority)
        elif varies and count == _BURST:
            self.say("more lines like those are left out for a minute", priority)

    def note(self, topic: str, text: str) -> None:
        """Gives the status a problem, and writes nothing."""
        if self.problems is not None:
            self.problems.note(topic, text)

    def clear(self, topic: str) -> None:
        """Tells the status that the problem of this topic is over."""
        if self.problems is not None:
            self.problems.clear(topic)

    def after_writing(self, then: Callable[[bool], None]) -> None:
        """Calls `then` once all that was said is written, with True if no event was lost."""
        self.writer.submit(lambda: self._lost_to is None, then)

    def progress(self, title: str, done: float, total: float | None, note: str = "") -> None:
        """Shows how many bytes are done. The note's clauses are shown as far as they fit."""
        if self.shows_progress:
            bar = self._bar = self._bar or ProgressBar(sys.stderr.encoding)
            now = self._clock.monotonic()
            self._show(partial(bar.line, printable(title), done, total, note, now))

    def status(self, text: str) -> None:
        """Shows a line in the bar's place, for work that is not counted in bytes."""
        if self.shows_progress:
            self._show(lambda _: printable(text))

    def end_progress(self) -> None:
        if self.shows_progress:
            self._bar = None
            self.writer.submit(self._erase)

    @contextlib.asynccontextmanager
    async def lend_terminal(self) -> AsyncIterator[None]:
        """Keeps the bar away while a child process writes to standard error."""
        self._borrowers += 1
        try:
            if self._shown_since_lent:
                self._shown_since_lent = False
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.writer.call(self._erase), _ERASE_PATIENCE)
            yield
        finally:
            self._borrowers -= 1

    def _show(self, render: Callable[[int], str]) -> None:
        now = self._clock.monotonic()
        if now >= self._redraw_at and not (self.writer.backlog or self._borrowers):
            self._redraw_at = now + _REDRAW_AFTER
            self._shown_since_lent = True
            self.writer.submit(partial(self._draw, render))

    def _write(self, fd: int, line: str, priority: Priority) -> None:
        self.writer.submit(partial(self._print, fd, line, priority), size=len(line))

    def _write_lines(self, fd: int, lines: Iterator[str]) -> None:
        while some := list(itertools.islice(lines, _LINES_AT_ONCE)):
            self._write(fd, "\n".join(some), Priority.INFO)

    def _print(self, fd: int, lines: str, priority: Priority) -> None:
        self._erase()
        data = (lines + "\n").encode(sys.stderr.encoding, "backslashreplace")
        try:
            for piece in _pieces(label(data, priority) if fd in self._journals else data):
                write_all(fd, piece)
        except OSError as error:
            if fd == self._json_fd and self._lost_to is None:
                self._lost_to = error
                if self.failed:
                    self._print(
                        _STDERR, f"fecd: cannot write events: {reason(error)}", Priority.ERROR
                    )

    def _draw(self, render: Callable[[int], str]) -> None:
        """Draws without escape codes, so that a kill leaves the terminal as it was."""
        with contextlib.suppress(OSError):
            # A line that reaches the last column wraps on some terminals.
            width = (os.get_terminal_size(_STDERR).columns or _USUAL_COLUMNS) - 1
            line = render(width)
            text = "\r" + fit(line, width) + "\r"
            write_all(_STDERR, text.encode(sys.stderr.encoding, "backslashreplace"))
            self._drawn = bool(line)

    def _erase(self) -> None:
        if self._drawn:
            self._draw(lambda _: "")
