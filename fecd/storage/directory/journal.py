"""The events and hooks that a receiver owes, kept on disk so that its successor can pay them.

A file is entered before it gets its name, and struck out once its event is written and its hook
has run. So each happens at least once, and twice only if the receiver dies in between.
"""

import contextlib
import fcntl
import functools
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntFlag
from pathlib import Path

from blake3 import blake3

from fecd.storage.directory.tree import StagedFile
from fecd.storage.fs import disk
from fecd.storage.resources import Resources

_SUFFIX = ".owed"
_RECORD = struct.Struct("<QqH")
_CHECK_SIZE = 8
_FULL = 1 << 20
"""A file of this size takes no more records, so that it can be deleted in its turn."""


class PendingAction(IntFlag):
    """What must still follow a file's delivery."""

    EVENT = 1
    HOOK = 2
    UNSURE = 4
    """Nothing has been paid yet, so the file may never have got its name."""


@dataclass(eq=False)
class _Page:
    """One file of the journal, locked for as long as a receiver owes what is in it."""

    path: Path
    fd: int
    size: int = 0
    unpaid: int = 0


@dataclass(eq=False, slots=True)
class JournalEntry:
    """One file's debts, and where they are written down."""

    name: bytes
    size: int
    mtime_ns: int
    pending: PendingAction
    page: _Page
    offset: int


class Journal:
    """Writes each debt down before its file gets its name, and strikes it out once paid."""

    def __init__(self, state: Path, pending: PendingAction, resources: Resources) -> None:
        """`pending` is what this receiver owes for each file."""
        self._state, self.pending = state, pending
        self._resources = resources
        self._page: _Page | None = None

    def enter(self, files: Sequence[StagedFile]) -> list[JournalEntry]:
        page = self._page
        if page is None or page.size > _FULL or disk.version_at(page.path) is None:
            page = self._page = self._new_page()
        raw, tickets, pending = bytearray(), [], self.pending | PendingAction.UNSURE
        mark = bytes([pending])
        for _, entry, (_, size, mtime_ns, _), _ in files:
            name = entry.name
            tickets.append(JournalEntry(name, size, mtime_ns, pending, page, page.size + len(raw)))
            record = _RECORD.pack(size, mtime_ns, len(name)) + name
            raw += mark + record + blake3(record).digest(_CHECK_SIZE)
        try:
            disk.write_at(page.fd, raw, page.size)
            # An event goes to a log that a power cut may take too, so only a hook is worth a sync.
            if PendingAction.HOOK in self.pending:
                self._sync(page)
        except OSError:
            self._page = None
            self._delete_if_paid(page)
            raise
        page.size += len(raw)
        page.unpaid += len(tickets)
        return tickets

    def _sync(self, page: _Page) -> None:
        disk.sync(page.fd)
        if not page.size:
            for directory in list(page.path.parents)[:3]:
                disk.sync_directory(directory)

    def _new_page(self) -> _Page:
        disk.make_directory(self._state)
        now_ns = self._resources.clock.time_ns()
        path = self._state / f"{now_ns:016x}-{os.urandom(4).hex()}{_SUFFIX}"
        return _locked(path, os.O_CREAT | os.O_EXCL)

    def mark_done(self, tickets: Iterable[JournalEntry], paid: PendingAction) -> None:
        unpaid = (ticket for ticket in tickets if ticket.pending)
        for page, group in itertools.groupby(unpaid, key=lambda ticket: ticket.page):
            marks = {}
            for ticket in group:
                ticket.pending = marks[ticket.offset] = _less(ticket.pending, paid)
                page.unpaid -= not ticket.pending
            with contextlib.suppress(OSError):
                _mark(page.fd, marks)
            self._delete_if_paid(page)

    def cancel(self, tickets: Iterable[JournalEntry]) -> None:
        self.mark_done(tickets, PendingAction.EVENT | PendingAction.HOOK)

    def _delete_if_paid(self, page: _Page) -> None:
        if not page.unpaid:
            disk.remove(page.path)
            os.close(page.fd)
            self._page = None if page is self._page else self._page

    def take_over(self) -> list[JournalEntry]:
        """What receivers that are no longer running left unpaid, oldest first."""
        try:
            names = sorted(name for name in os.listdir(self._state) if name.endswith(_SUFFIX))
        except (FileNotFoundError, NotADirectoryError):
            return []
        pages, tickets = {}, []
        with contextlib.ExitStack() as locks:  # after an error, another try must find them free
            for name in names:
                with contextlib.suppress(BlockingIOError, FileNotFoundError):
                    page = _locked(self._state / name, 0)
                    locks.callback(os.close, page.fd)
                    pages[page] = b"".join(disk.chunks(page.fd, self._resources.limits.chunk))
            locks.pop_all()
        for page, raw in pages.items():
            found = list(_unpaid(page, raw))
            page.unpaid = len(found)
            self._delete_if_paid(page)
            tickets += found
        return tickets


@functools.cache
def _less(pending: PendingAction, paid: PendingAction) -> PendingAction:
    return pending & ~(paid | PendingAction.UNSURE)


def _mark(fd: int, marks: dict[int, PendingAction]) -> None:
    """In one write, however many they are."""
    first = min(marks)
    size = max(marks) + 1 - first
    raw = bytearray(os.pread(fd, size, first).ljust(size, b"\0"))
    for offset, pending in marks.items():
        raw[offset - first] = pending
    disk.write_at(fd, raw, first)


def _locked(path: Path, flags: int) -> _Page:
    fd = os.open(path, os.O_RDWR | disk.PLAIN | flags, 0o600)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return _Page(path, fd)


def _unpaid(page: _Page, raw: bytes) -> Iterator[JournalEntry]:
    """Up to the first record that is not sound, which a crash may have left half written."""
    at = 0
    while at + 1 + _RECORD.size <= len(raw):
        size, mtime_ns, name_size = _RECORD.unpack_from(raw, at + 1)
        end = at + 1 + _RECORD.size + name_size
        if blake3(raw[at + 1 : end]).digest(_CHECK_SIZE) != raw[end : end + _CHECK_SIZE]:
            return
        if raw[at] & (PendingAction.EVENT | PendingAction.HOOK):
            pending = PendingAction(
                raw[at] & (PendingAction.EVENT | PendingAction.HOOK | PendingAction.UNSURE)
            )
            yield JournalEntry(raw[end - name_size : end], size, mtime_ns, pending, page, at)
        at = end + _CHECK_SIZE
