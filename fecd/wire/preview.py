"""The preview: what a sender says of its large files ahead of the manifests that end their parts.

By sending one, a sender also promises two things. Once it has had to put zeros in the place of a
file's bytes, it sends only zeros for the rest of that file. And it reads a report's remarks.
"""

import struct
from typing import NamedTuple, Self

from fecd.wire.header import MAX_GENERATIONS, Malformed

_HEAD, _FILE = struct.Struct("<I"), struct.Struct("<II??H")
PREVIEW_SIZE, FILE_SIZE = _HEAD.size, _FILE.size


class LoneFile(NamedTuple):
    """A file that has a part to itself. What is None, a notice could not tell."""

    generations: range
    name: bytes
    """Empty if it does not fit a packet."""
    turn: bool | None = None
    sparse: bool | None = None

    def pack(self) -> bytes:
        place = self.generations.start, len(self.generations)
        return _FILE.pack(*place, self.turn, self.sparse, len(self.name)) + self.name


class Preview(NamedTuple):
    """Some of a content's large files."""

    start: int = 0
    """The parts below this generation have only directories."""
    files: tuple[LoneFile, ...] = ()

    def pack(self) -> bytes:
        return _HEAD.pack(self.start) + b"".join(file.pack() for file in self.files)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        files, at = [], _HEAD.size
        while at + _FILE.size <= len(raw):
            first, count, turn, sparse, name_size = _FILE.unpack_from(raw, at)
            if not 0 < count <= MAX_GENERATIONS - first:
                raise Malformed("a preview has impossible fields")
            at += _FILE.size + name_size
            files.append(
                LoneFile(range(first, first + count), raw[at - name_size : at], turn, sparse)
            )
        if at != len(raw):
            raise Malformed("a control message is cut short")
        return cls(_HEAD.unpack_from(raw)[0], tuple(files))

    def fits(self, total: int) -> bool:
        """Whether it can be of a content with this many generations."""
        within = (
            self.start <= f.generations.start < f.generations.stop <= total for f in self.files
        )
        return self.start <= total and all(within)
