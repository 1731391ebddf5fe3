"""The output directory: takes checked blocks, keeps them across restarts, and delivers files.

Its methods block on the disk, and are all called from one worker thread.
"""

import contextlib
import errno
import math
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from fecd.errors import FecdError
from fecd.io.partial import Partial
from fecd.io.quota import Quota
from fecd.io.tree import Tree
from fecd.io.unpack import FileDelivered, FileFailed, read_manifest, refusal, unpack
from fecd.text import reason
from fecd.units import format_size
from fecd.wire.block import Block, Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import STATE_DIRECTORY, EntryType

MAX_PARTS = 65536
"""Unfinished parts in all open transfers together."""
_FORMAT = "v1"
_RELOAD_SHARE = 0.1
"""The most of its time that the store spends listing open contents for further senders."""


class Resumed(NamedTuple):
    content: bytes
    generations: list[int]
    files: int
    """Those that an earlier run delivered."""


class ContentDone(NamedTuple):
    """The store will take no more of this content from the transfers now under way."""

    content: bytes
    delivered: bool
    why: str | None = None
    """What went wrong, unless a FileFailed has said so."""


Outcome: TypeAlias = Resumed | ContentDone | FileDelivered | FileFailed


def prepare_directory(root: Path) -> Path:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except FileExistsError:
        raise FecdError(f"cannot write to {root}: it is not a directory") from None
    except OSError as error:
        raise FecdError(f"cannot write to {root}: {reason(error)}") from None
    return root.absolute()


class Store:
    def __init__(self, root: Path, quota: float = math.inf) -> None:
        self.root = root
        self.state = root / os.fsdecode(STATE_DIRECTORY) / _FORMAT
        self._tree = Tree(root)
        self._open: dict[bytes, Partial] = {}
        self._stuck: dict[bytes, set[Part]] = {}
        """Complete parts with a file that this host could not write."""
        self._reported: set[bytes] = set()
        """Unfinished contents whose delivered files this run has counted."""
        self._reload_after = -math.inf
        self._quota = Quota(self.state, quota, self._open)

    def path_of(self, name: bytes) -> Path:
        return self.root / os.fsdecode(name)

    def open(self, content: bytes) -> list[Outcome]:
        self._quota.expire(spare=content)
        started = time.monotonic()
        if content in self._open and started < self._reload_after:
            return [Resumed(content, [], 0)]  # costs only the decoding of what we have
        ours = content in self._open and bool(self._open[content].blocks)
        self.drop(content)
        partial = self._open[content] = Partial(self.state / content.hex())
        outcomes: list[Outcome] = []
        with self._failing(content, outcomes):
            have = partial.load(verify=not ours)
            files = 0 if content in self._reported else partial.files_before
            outcomes.append(Resumed(content, have, files))
            if partial.settled:
                self._reported.add(content)
            self._quota.set_claim(content, partial.blocks)
            for part in list(partial.blocks):
                self._deliver_if_complete(content, part, outcomes)
            self._finish_if_complete(content, outcomes)
        if ours:
            self._reload_after = started + (time.monotonic() - started) / _RELOAD_SHARE
        return outcomes

    def add(self, block: Block, sent_at: int | None) -> list[Outcome]:
        content, part = block.head.content, block.head.part
        partial = self._open.get(content)
        outcomes: list[Outcome] = []
        with self._failing(content, outcomes):
            if partial is None or partial.is_settled(part):
                return []
            if part not in partial.blocks:
                self._claim(content, part)
            if partial.add(block, sent_at or 0):
                self._deliver_if_complete(content, part, outcomes)
                self._finish_if_complete(content, outcomes)
        return outcomes

    def drop(self, content: bytes) -> None:
        """Close a content. What it has on disk stays for a later transfer."""
        if partial := self._open.pop(content, None):
            partial.close()
        self._stuck.pop(content, None)

    def close(self) -> None:
        for content in list(self._open):
            self.drop(content)
        self.tidy()

    def tidy(self) -> None:
        with contextlib.suppress(OSError):
            self.state.rmdir()
            self.state.parent.rmdir()

    @contextlib.contextmanager
    def _failing(self, content: bytes, outcomes: list[Outcome]) -> Iterator[None]:
        try:
            yield
            return
        except BlockingIOError:
            why = f"another receiver is writing it to {self.root}"
        except OSError as error:
            why = f"cannot write to {self.root}: {reason(error)}"
        except Malformed as error:
            why = str(error)
        self.drop(content)
        outcomes.append(ContentDone(content, delivered=False, why=why))

    def _claim(self, content: bytes, part: Part) -> None:
        """Refuse at once a part that could never be finished."""
        if sum(len(partial.blocks) for partial in self._open.values()) >= MAX_PARTS:
            raise OSError(errno.EDQUOT, f"{MAX_PARTS} files are unfinished already")
        free = shutil.disk_usage(self.root).free
        if part.size > free:
            sizes = f"{format_size(part.size)} is needed and {format_size(free)} is free"
            raise OSError(f"no space left: {sizes}")
        self._quota.claim(content, part)

    def _deliver_if_complete(self, content: bytes, part: Part, outcomes: list[Outcome]) -> None:
        partial = self._open[content]
        if partial.blocks[part] < len(part.generations):
            return
        data = partial.path(part, "data")
        try:
            stored, entries = partial.check(part), read_manifest(data, part)
        except Malformed:
            partial.discard(part)
            raise
        superseded: set[bytes] = set()
        if stored.sent_at:
            from fecd.io import ledger

            names = [entry.name for entry in entries if entry.type != EntryType.VOID]
            superseded = ledger.admit(self.state / "ledger.sqlite", names, stored.sent_at)
        first = len(outcomes)
        outcomes += unpack(self._tree, data, entries, superseded)
        failures = [outcome for outcome in outcomes[first:] if isinstance(outcome, FileFailed)]
        if all(failure.for_good for failure in failures):
            directories = [
                entry
                for entry in entries
                if entry.type == EntryType.DIRECTORY and not refusal(entry, superseded)
            ]
            files = len(outcomes) - first - len(failures)
            partial.settle(stored, directories, files, whole=not failures)
            self._reported.add(content)
            self._quota.release(content, part)
        else:
            self._stuck.setdefault(content, set()).add(part)

    def _finish_if_complete(self, content: bytes, outcomes: list[Outcome]) -> None:
        partial, stuck = self._open[content], self._stuck.get(content, ())
        generations = partial.settled + sum(len(part.generations) for part in stuck)
        if partial.total is None or generations < partial.total:
            return
        for entry in partial.directories():
            self._tree.finish_directory(entry)
        outcomes.append(ContentDone(content, delivered=partial.whole and not stuck))
        if not stuck:
            partial.remove()
            self._reported.discard(content)
            self.tidy()
        self.drop(content)
