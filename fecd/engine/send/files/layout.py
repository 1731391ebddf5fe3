"""How a list of files becomes parts and generations."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fecd.engine.send.limits import SendLimits
from fecd.wire.block import Part
from fecd.wire.header import MAX_GENERATIONS
from fecd.wire.manifest import Entry, EntryType

_BUNDLE_BYTES, _BUNDLE_ENTRIES, _BUNDLE_MANIFEST = 4 << 20, 1024, 1 << 20
"""Small files share a part up to these limits, which bound what one lost generation costs."""


class TooManyGenerations(ValueError):
    """The files do not fit one transfer with blocks of this size."""


class Layout(NamedTuple):
    """Which entries go into which part, and so into which generations."""

    parts: list[Part]
    members: list[list[int]]
    """For each part, the positions of its entries in `entries`."""
    entries: Sequence[Entry]
    packed: Sequence[bytes]
    """Each entry as its manifest has it."""

    @property
    def generations(self) -> int:
        return self.parts[-1].generations.stop

    def part_of(self, generation: int) -> int:
        return bisect.bisect_right(self.parts, generation, key=lambda part: part.first) - 1

    def label(self, part: int) -> bytes:
        """The name of a part's first file, or of its first entry if it has no file."""
        members = self.members[part]
        files = (member for member in members if self.entries[member].type == EntryType.FILE)
        return self.entries[next(files, members[0])].name


def lay_out(
    entries: Sequence[Entry],
    block_size: int,
    *,
    in_order: bool = False,
    limits: SendLimits | None = None,
) -> Layout:
    """Small files go first and share fewer parts, unless the parts are to be `in_order`."""
    large = [at for at, entry in enumerate(entries) if entry.large]
    entries = _with_turns(entries) if large and not in_order else list(entries)
    limits = limits or SendLimits(bundle_bytes=_BUNDLE_BYTES, bundle_entries=_BUNDLE_ENTRIES)
    members = list(_bundles(entries, set(large), limits, in_order=in_order))
    members += [[at] for at in large]
    if in_order:
        members.sort()
    parts, first, packed = [], 0, [entry.pack() for entry in entries]
    for group in members:
        manifest_size = sum([len(packed[member]) for member in group])
        size = sum([entries[member].packed_size for member in group]) + manifest_size
        parts.append(Part(first, size, manifest_size, block_size))
        first = parts[-1].generations.stop
    if first > MAX_GENERATIONS:
        raise TooManyGenerations(
            f"this would take {first} generations and the limit is {MAX_GENERATIONS}"
        )
    return Layout(parts, members, entries, packed)


def _with_turns(entries: Sequence[Entry]) -> list[Entry]:
    marked = list(entries)
    files = (at for at, entry in enumerate(entries) if entry.type == EntryType.FILE)
    for pair in itertools.pairwise(files):
        if entries[pair[0]].large and not entries[pair[1]].large:
            for at in pair:
                marked[at] = entries[at]._replace(turn=True)
    return marked


def _bundles(
    entries: Sequence[Entry], large: set[int], limits: SendLimits, *, in_order: bool
) -> Iterator[list[int]]:
    bundle: list[int] = []
    size = names = 0
    for at, entry in enumerate(entries):
        if at in large:
            if in_order and bundle:
                yield bundle
                bundle, size, names = [], 0, 0
            continue
        bundle.append(at)
        size += entry.size
        names += len(entry.name) + len(entry.target)
        full = size >= limits.bundle_bytes or len(bundle) >= limits.bundle_entries
        if full or names >= _BUNDLE_MANIFEST:
            yield bundle
            bundle, size, names = [], 0, 0
    if bundle:
        yield bundle
