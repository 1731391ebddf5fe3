"""`--memory` caps the whole process, and what the program leaves of it goes to the buffers."""

import contextlib
import ctypes
import resource
from pathlib import Path
from typing import NamedTuple

from fecd.daemons.console import Console
from fecd.net.sockets import LINUX
from fecd.units import format_size

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MIB = 1 << 20
_SLACK = 40 * _MIB
"""These bytes are for what nobody counts: the socket's batch, a repair's copy, and records."""
_LEAST_BUFFERS = 24 * _MIB
"""The buffers get this many bytes even if the process then exceeds its cap."""
_MOST_OUTPUT = 128 * _MIB
"""At most this many bytes wait for the output. Decoding gets the rest."""


class MemoryShares(NamedTuple):
    """These are the bytes for unfinished generations, and for what waits to be written."""

    decoding: int
    output: int


def divide_memory(limit: int, console: Console) -> MemoryShares:
    _tune_allocator()
    own = _resident()
    buffers = (limit - own - _SLACK) * 3 // 4  # The allocator wastes some of what it is given.
    if buffers < _LEAST_BUFFERS:
        buffers = min(limit, _LEAST_BUFFERS)
        console.say(
            f"--memory {format_size(limit)} is too little to keep to: the program takes "
            f"{format_size(own)}, and will add up to {format_size(buffers)} of buffers"
        )
    # Decoding comes first, since it must hold a whole window of interleaved generations.
    output = min(max(buffers // 4, buffers // 2 - _LEAST_BUFFERS // 2), _MOST_OUTPUT)
    return MemoryShares(buffers - output, output)


def _tune_allocator() -> None:
    """Left alone, glibc comes to keep blocks of up to 32 MiB in its heap, where they fragment."""
    with contextlib.suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _MIB)
        mallopt(_M_TRIM_THRESHOLD, 16 * _MIB)


def _resident() -> int:
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024 if LINUX else 1)
