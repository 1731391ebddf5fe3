"""This module fits the line that shows a transfer's progress to the terminal's width."""

import itertools
from collections import deque

from rich.cells import cell_len

from fecd.units import format_size

_SPEED_WINDOW = 5.0
"""The speed is a mean over this many seconds, since bytes come a generation at a time."""
_SHORTEST_BAR = 10
"""The bar has at least this many cells, so that each is a tenth or less."""
_LONGEST_BAR = 30
"""The bar has at most this many cells, however wide the terminal is."""
_SHORTEST_NAME = 12
"""A name keeps this many cells. A narrower terminal loses figures instead."""


class ProgressBar:
    """A progress bar shows a name, a bar, the bytes done, the speed and the time left."""

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding
        self._full, self._empty, self._cut = "█░…" if encoding.startswith("utf") else "#-~"
        self._total: float | None = None
        self._samples: deque[tuple[float, float]] = deque()
        """Each sample is a time at which the count changed, and the new count."""

    def line(
        self, title: str, done: float, total: float | None, note: str, now: float, width: int
    ) -> str:
        """Returns a line of `width` cells at most.

        The note gives way, then the bar, then the name.
        """
        speed = self._speed(done, total, now)
        figures = [f"{format_size(done):>9}", f"{format_size(round(speed)):>9}/s"]
        if total:
            figures[0] = f"{min(int(100 * done / total), 100):3}% {figures[0]}/{format_size(total)}"
            figures.append(f"{_clock(max(total - done, 0) / speed) if speed else '-:--':>5} left")
        room = width - (_SHORTEST_BAR + 1 if total else 0)
        while len(figures) > 1 and len(" ".join(figures)) + 1 + _SHORTEST_NAME > room:
            figures.pop()
        text = " ".join(figures)
        room -= len(text) + 1
        name = self._shorten(title.encode(self._encoding, "backslashreplace"), room)
        room -= cell_len(name)
        clauses = itertools.accumulate(note.split(", ") if note else (), "{}, {}".format)
        note = max((f"  {each}" for each in clauses if len(each) + 2 <= room), key=len, default="")
        if total:
            length = min(_SHORTEST_BAR + room - len(note), _LONGEST_BAR)
            name += " " + (self._full * int(length * min(done / total, 1))).ljust(
                length, self._empty
            )
        return f"{name} {text}{note}"

    def _speed(self, done: float, total: float | None, now: float) -> float:
        samples = self._samples
        if total != self._total or (samples and done < samples[-1][1]):  # This is a new transfer.
            self._total = total
            samples.clear()
        if not samples or done > samples[-1][1]:
            samples.append((now, done))
        while len(samples) > 2 and now - samples[1][0] > _SPEED_WINDOW:
            samples.popleft()
        since, before = samples[0]
        return (done - before) / (now - since) if now > since else 0.0

    def _shorten(self, encoded: bytes, cells: int) -> str:
        """Cuts out a name's middle, since names that start alike differ at the end."""
        name = encoded.decode(self._encoding)
        if cell_len(name) <= cells:
            return name
        return _head(name, cells // 2) + self._cut + _head(name[::-1], (cells - 1) // 2)[::-1]


def fit(text: str, cells: int) -> str:
    """Returns the text, cut or padded to exactly that width."""
    text = _head(text, cells)
    return text + " " * (cells - cell_len(text))


def _head(text: str, cells: int) -> str:
    widths = itertools.accumulate(map(cell_len, text))
    return text[: sum(width <= cells for width in widths)]


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24} d"
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
