"""The cache keeps numba's compiled kernels between runs, in one file for each signature.

numba serialises and links the code, but its own files would not do. It numbers them in an index
that it does not lock, so processes that compile at once can leave one signature's code under
another's name. It also runs damaged code, and passes over a directory that it cannot write to.

Here a file's name says what it holds, the file appears in one step, and a digest guards it. A file
that is damaged counts as missing.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from fecd.kernels.cache_key import file_name
from fecd.paths import expand_home

_DIGEST_SIZE = hashlib.sha256().digest_size
_may_compile = contextvars.ContextVar("may_compile", default=True)


class NotCompiled(Exception):
    """The cache lacks a kernel, and the caller did not want it compiled in this process."""


@contextlib.contextmanager
def only_from_cache() -> Iterator[None]:
    """Within this block, a call to a kernel that the cache lacks raises `NotCompiled`."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


class KernelCache(NullCache):  # type: ignore[misc]
    """A kernel's dispatcher asks this before it compiles, and hands it the result afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, argument_types: Sequence[Any], context: Any) -> Any:
        name = file_name(self._function, argument_types)
        if name is not None and (stored := read(name)) is not None:
            # Linking needs only the runtime. numba's cache would also import its whole compiler.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(stored))
        if not _may_compile.get():
            raise NotCompiled(self._function.__qualname__)
        return None

    def save_overload(self, argument_types: Sequence[Any], compiled: Any) -> None:
        name = file_name(self._function, argument_types)
        # Code with dynamic globals holds addresses that are valid in this process alone.
        if name is not None and not compiled.library.has_dynamic_globals:
            write(name, _serialise(compiled))


def _serialise(compiled: Any) -> bytes:
    """Returns numba's serialised form of a kernel, with a stub in place of its IR.

    Parsing the IR would take most of the time of loading. numba keeps it for other compiled code to
    call, which no kernel does, and to see there that the entry from Python exists.
    """
    (name, form, (machine_code, _)), *description = compiled._reduce()
    entry = compiled.fndesc.llvm_cpython_wrapper_name
    stub = llvm.parse_assembly(f'define void @"{entry}"() {{ ret void }}').as_bitcode()
    return bytes(serialize.dumps(((name, form, (machine_code, stub)), *description)))


def read(name: str) -> bytes | None:
    """Returns what `write` stored under this name, from the first directory that has it whole."""
    for directory in _directories():
        with contextlib.suppress(OSError):
            stored = (directory / name).read_bytes()
            digest, body = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
            if digest == _digest(name, body):
                return body
    return None


def write(name: str, body: bytes) -> None:
    """Stores a file if it can. A failure costs only the time to compile again.

    Only the owner may change the file. Whoever can enter the cache's directory may read it, so one
    user can fill a cache for others.
    """
    if (root := cache_root()) is None:
        return
    path = root / name
    draft = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        path.parent.mkdir(mode=0o755, exist_ok=True)
        draft.touch(mode=0o644, exist_ok=False)
        draft.write_bytes(_digest(name, body) + body)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _digest(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()


def cache_root() -> Path | None:
    """Returns the directory for new code, or None if every start has to compile what is missing."""
    return next((each for each in _directories() if os.access(each, os.W_OK)), None)


@functools.cache
def _directories() -> list[Path]:
    """Returns the directories to read, best first. The list ends at the first writable one."""
    found = []
    for directory in _candidates():
        found.append(directory)
        if os.access(directory, os.W_OK):
            break
    return found


def _candidates() -> Iterator[Path]:
    """Yields the directories that may hold the cache, and makes each only when it is reached."""
    chosen = os.environ.get("FECD_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen and _make(path := Path(expand_home(chosen))):
        yield path
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute() and _make(home / "fecd"):
        yield home / "fecd"
    try:
        shared = Path(tempfile.gettempdir()) / f"fecd-cache-{os.getuid()}"
    except FileNotFoundError:
        return
    # The cache holds code that we run, so in a shared directory it must be ours alone.
    if _make(shared) and _is_ours_alone(shared):
        yield shared


def _is_ours_alone(directory: Path) -> bool:
    status = directory.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _make(directory: Path) -> bool:
    """Makes a private directory unless one is there, and says whether one is there afterwards."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return True
