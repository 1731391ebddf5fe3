"""Keeps the trace of each schedule, so that a later version of the code can be held to it.

A trace has every message, event, call to the disk, write to standard output and packet, in order.
A change that only moves code leaves all of them as they were.
"""

import gzip
import itertools
import zlib
from pathlib import Path
from typing import Any

_CONTEXT = 4
"""Lines that are shown ahead of the first difference."""


def brief(value: Any) -> str:
    """Describes an argument in a few characters. Long data stands as its size and checksum."""
    if (isinstance(value, bytes | bytearray) and len(value) > 200) or hasattr(value, "nbytes"):
        data = bytes(value)
        return f"<{len(data)} {zlib.crc32(data):08x}>"
    if isinstance(value, list):
        return f"<{len(value)} buffers>"
    return str(value)


def record(directory: Path, seed: int, trace: list[str]) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    (directory / f"{seed}.gz").write_bytes(gzip.compress(_text(trace), compresslevel=1))


def first_difference(directory: Path, seed: int, trace: list[str]) -> str | None:
    """Shows where the trace leaves the recorded one, or returns None if the two are the same."""
    recorded = gzip.decompress((directory / f"{seed}.gz").read_bytes()).decode().split("\n")
    lines = _text(trace).decode().split("\n")
    for at, (was, now) in enumerate(itertools.zip_longest(recorded, lines, fillvalue="(the end)")):
        if was != now:
            before = [f"  {line}" for line in lines[max(at - _CONTEXT, 0) : at]]
            heading = f"the trace differs at line {at + 1}"
            return "\n".join([heading, *before, f"- {was}", f"+ {now}"])
    return None


def _text(trace: list[str]) -> bytes:
    return "\n".join(trace).encode(errors="backslashreplace")
