"""A daemon loads its kernels before it binds, so that no packet waits for the compiler.

What the cache lacks is compiled in child processes. That uses several cores, lets a signal through
at once, and keeps the compiler's memory out of the daemon. `python -m fecd.daemons.warm` compiles
every group ahead of time, or those that it is given.
"""

import asyncio
import contextlib
import contextvars
import importlib
import os
import sys
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING

from fecd.numba_config import ignore_numba_config

if __name__ == "__main__":
    ignore_numba_config()

from fecd.cores import spare_cores
from fecd.journal import Priority
from fecd.kernels.cache import NotCompiled, cache_root, only_from_cache
from fecd.kernels.cache_places import warning_through

if TYPE_CHECKING:
    from fecd.daemons.console import Console

GROUPS: dict[str, tuple[str, ...]] = {
    "repair": ("fecd.repair.repairer", "turbo"),
    "receive": ("fecd.engine.receive.receiver",),
    "deframer": ("fecd.links.framing.deframer",),
    "stream-receive": ("fecd.engine.receive.streams.generations",),
    "capture": ("fecd.net.capture.extractor",),
    "rm": ("fecd.codes.catalog", "rm"),
    "rlc": ("fecd.codes.catalog", "rlc"),
    "stream-send": ("fecd.engine.send.streams.generations",),
    "window-receive": ("fecd.engine.receive.streams.window_decoder",),
    "inner-receive": ("fecd.wire.inner", "receive"),
    "window-send": ("fecd.engine.send.streams.window",),
    "send": ("fecd.engine.send.warm",),
    "proxy": ("fecd.channel.path",),
    "rebuild": ("fecd.codes.cross_decoder",),
    "rlc256": ("fecd.codes.catalog", "rlc256"),
    "files": ("fecd.storage.fs.batch",),
    "chunks": ("fecd.kernels.gear",),
    "framer": ("fecd.links.framing.framer",),
    "sockets": ("fecd.net.udp",),
    "inner-send": ("fecd.wire.inner", "send"),
    "tunnel": ("fecd.engine.tunnel.warm",),
}
"""Each group names the module whose `warm_up` calls its kernels, and the arguments for that call.

The slowest to compile come first, so that the compilers finish together.
"""
_MOST_COMPILERS = 4
"""No more children compile at once, since each takes some 300 MiB."""
_PROGRESS_INTERVAL = 0.2
"""The line that shows progress is drawn again after this many seconds."""
preloaded = contextvars.ContextVar[Collection[str]]("preloaded", default=GROUPS)
"""A daemon loads only these of its groups before it binds, and any other kernel at its first call.

The demo narrows this, since it knows what its daemons will be sent.
"""


def load(group: str) -> None:
    """Loads a group's kernels, and compiles in this process whatever the cache lacks."""
    module, *arguments = GROUPS[group]
    importlib.import_module(module).warm_up(*arguments)


def load_cached(groups: Sequence[str]) -> list[str]:
    """Loads what the cache has, and returns the groups that it does not hold whole."""
    missing = []
    for group in sorted(set(groups), key=list(GROUPS).index):
        try:
            with only_from_cache():
                load(group)
        except NotCompiled:
            missing.append(group)
    return missing


class Compilers:
    """This runs child processes, which share the compiling of some groups between them."""

    def __init__(self, groups: Sequence[str]) -> None:
        self._groups = groups
        self.done: set[bytes] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as children:
            for _ in range(min(spare_cores(busy=0), _MOST_COMPILERS, len(self._groups))):
                children.create_task(self._run_child())

    async def _run_child(self) -> None:
        try:
            child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "fecd.daemons.warm_child", *self._groups),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,  # loading will meet any error again
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
        except OSError:
            return
        assert child.stdout is not None
        try:
            async for group in child.stdout:
                self.done.add(group)
            await child.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.kill()


async def warm_up(groups: Sequence[str], console: "Console") -> None:
    with warning_through(console.say):
        if not (missing := load_cached([group for group in groups if group in preloaded.get()])):
            return
        if cache_root() is None:
            console.say("compiling for this CPU, with nowhere to keep it; set FECD_CACHE_DIR")
        else:
            text = "compiling for this CPU; later starts will use the cached result"
            console.say(text, Priority.INFO)
            try:
                await compile_groups(missing, lambda done: console.status(f"compiling: {done}"))
            finally:
                console.end_progress()
        for group in missing:
            load(group)


async def compile_groups(groups: Sequence[str], show: Callable[[str], None]) -> None:
    """Fills the cache, and keeps calling `show` with a few words on how far that has come."""
    compilers = Compilers(groups)
    running = asyncio.create_task(compilers.run())
    try:
        while not running.done():
            show(f"{len(compilers.done)} of {len(groups)} parts done")
            await asyncio.wait([running], timeout=_PROGRESS_INTERVAL)
    finally:
        running.cancel()
        await asyncio.wait([running])


def main(groups: Sequence[str]) -> None:
    missing = load_cached(groups)
    if cache_root() is not None:
        asyncio.run(Compilers(missing).run())
    for group in missing:
        load(group)


if __name__ == "__main__":
    main(sys.argv[1:] or list(GROUPS))
