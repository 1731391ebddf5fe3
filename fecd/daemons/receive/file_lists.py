"""A later transfer may have brought the files that an earlier one never got to name.

A transfer that stops early has said how many files and bytes it had, but it has named only some of
its small files. The later one accounts for the others if, among the files that are new to this
receiver, there are just that many with just that many bytes.
"""

from array import array
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from fecd.storage.results import FileDelivered

_MOST_FILES = 1 << 18
"""This many files are remembered over all contents. Each takes 16 bytes."""
_MOST_CONTENTS = 256
_MOST_SUMS = 100_000
"""A search may try this many sums, which keeps it to some tens of milliseconds."""


@dataclass
class _FileList:
    names: "array[int]" = field(default_factory=lambda: array("q"))
    """This holds the hash of each name."""
    sizes: "array[int]" = field(default_factory=lambda: array("q"))


class FileLists:
    """This remembers the files that recent contents have delivered."""

    def __init__(self) -> None:
        self._by_content: dict[bytes, _FileList] = {}
        self._files = 0

    def add(self, content: bytes, files: Sequence[FileDelivered]) -> None:
        listed = self._by_content.setdefault(content, _FileList())
        listed.names.extend([hash(file.name) for file in files])
        listed.sizes.extend([file.size for file in files])
        self._files += len(files)
        while self._files > _MOST_FILES or len(self._by_content) > _MOST_CONTENTS:
            self._files -= len(self._by_content.pop(next(iter(self._by_content))).names)

    def among(self, content: bytes, names: Collection[bytes]) -> set[bytes]:
        """Returns those of the names that the content has delivered."""
        found = np.isin([hash(name) for name in names], self._files_of(content)[0])
        return {name for name, there in zip(names, found, strict=True) if there}

    def accounts_for(
        self,
        later: tuple[bytes, tuple[int, int]],
        earlier: tuple[bytes, tuple[int, int]],
        lacked: Collection[bytes],
    ) -> bool:
        """Says whether the later content has what the earlier one did not deliver.

        Each content comes with its announced files and bytes. `lacked` are the names that the
        earlier one is known to have lacked, all of which must have been delivered since.
        """
        (names, sizes), (files, size) = self._files_of(later[0]), later[1]
        old_names, old_sizes = self._files_of(earlier[0])
        lacking_files = earlier[1][0] - len(old_names)
        lacking_size = earlier[1][1] - int(old_sizes.sum())
        common = np.isin(names, old_names)
        if lacking_files <= 0 or not (lacked or common.any()):
            return False
        unknown = sizes[~common & ~np.isin(names, [hash(name) for name in lacked])].tolist()
        # The announced totals include files that were left out, and count sparse ones as packed.
        delivered = len(names), int(sizes.sum())
        files_had, size_had = int(common.sum()), int(sizes[common].sum())
        return any(
            _some_add_up(
                unknown, count - files_had - lacking_files, total - size_had - lacking_size
            )
            for count, total in {delivered, (files, size)}
        )

    def _files_of(self, content: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Returns the hashes of its names and their sizes, with each file once."""
        listed = self._by_content.get(content) or _FileList()
        names, places = np.unique(np.array(listed.names), return_index=True)
        return names, np.array(listed.sizes)[places]


def _some_add_up(sizes: list[int], count: int, total: int) -> bool:
    """Says whether `count` of the sizes add up to `total`. A search that is too long says no."""
    if not 0 <= count <= len(sizes):
        return False
    if 2 * count > len(sizes):
        count, total = len(sizes) - count, sum(sizes) - total
    if count == 0:
        return total == 0
    sums: list[set[int]] = [{0}, *(set() for _ in range(count - 1))]  # by how many are taken
    tried = 0
    for size, copies in Counter(size for size in sizes if size <= total).items():
        choices = range(1, min(copies, count) + 1)
        if any(total - more * size in sums[count - more] for more in choices):
            return True
        for taken in reversed(range(count - 1)):
            tried += 1
            for more in choices[: count - 1 - taken] if sums[taken] else ():
                tried += len(sums[taken])
                if tried > _MOST_SUMS:
                    return False
                sums[taken + more].update(each + more * size for each in sums[taken])
    return False
