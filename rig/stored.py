"""Looks at what a receiver has stored, so that a test can stop it at a known point."""

import contextlib
from pathlib import Path

_HEAD_RECORD = 124
"""Bytes for each block in a `.heads` file of the stored format v1."""


def stored_blocks(out: Path) -> dict[int, int]:
    """Map the first generation of each unfinished part to the number of its blocks on disk."""
    found = {}
    for path in out.glob(".fecd/v1/*/*.heads"):
        with contextlib.suppress(FileNotFoundError):
            heads = path.read_bytes()
            records = (heads[at : at + _HEAD_RECORD] for at in range(0, len(heads), _HEAD_RECORD))
            found[int(path.stem)] = sum(map(any, records))
    return found
