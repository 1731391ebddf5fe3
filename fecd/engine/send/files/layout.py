"""Divides a list of files into parts and generations."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fecd.engine.send.limits import SendLimits
from fecd.wire.block import Part
from fecd.wire.header import MAX_GENERATIONS
from fecd.wire.manifest import Entry, EntryType

_BUNDLE_MANIFEST = 1 << 20
"""Small files share a part until their names have this many bytes, which bounds its manifest."""


class TooManyGenerations(ValueError):
    """The files do not fit one transfer with blocks of this size."""


class Layout(NamedTuple):
    """A layout says which entries go into which part, and so into which generations."""

    parts: list[Part]
    members: list[list[int]]
    """For each part, this has the positions of its entries in `entries`."""
    entries: Sequence[Entry]
    packed: Sequence[bytes]
    """This has each entry in the form that it has in its manifest."""

    @property
    def generations(self) -> int:
        return self.parts[-1].generations.stop

    def part_of(self, generation: int) -> int:
        return bisect.bisect_right(self.parts, generation, key=lambda part: part.first) - 1

    def label(self, part: int) -> bytes:
        """Returns the name of a part's first file, or of its first entry if it has no file."""
        members = self.members[part]
        files = (member for member in members if self.entries[member].type == EntryType.FILE)
        return self.entries[next(files, members[0])].name


def lay_out(
    entries: Sequence[Entry], block_size: int, limits: SendLimits, *, in_order: bool = False
) -> Layout:
    """Gives each large file a part, and bundles the other entries into shared parts.

    Unless the parts are to be `in_order`, the bundles go first, and so there are fewer of them.
    """
    large = [at for at, entry in enumerate(entries) if entry.large]
    entries = _with_order_bits(entries) if large and not in_order else list(entries)
    members = list(_bundles(entries, set(large), limits, in_order=in_order))
    members += [[at] for at in large]
    if in_order:
        members.sort()
    parts = []
    first = 0
    packed = [entry.pack() for entry in entries]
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


def _with_order_bits(entries: Sequence[Entry]) -> list[Entry]:
    """Sets the order bit on each large file that a small one follows, and on that small one.

    A receiver can then restore the order in which the files were named.
    """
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
