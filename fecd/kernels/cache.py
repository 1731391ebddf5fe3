"""This module says where numba's cache keeps each kernel, and guards what is kept there.

numba writes and loads the files. But it does not lock its index, so processes that compile at once
can leave one signature's code under another's name. It also runs damaged code, and passes over a
directory that it cannot write to.

So each signature of a kernel has an entry: a directory of its own, which appears in one step and
holds a digest of numba's files. An entry that is damaged counts as missing.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from numba import config
from numba.core.caching import InTreeCacheLocator

from fecd.paths import expand_home

_DIGEST = "sha256"
"""This file of an entry holds the digest of the others."""
_NOWHERE = Path(__file__).with_name("nowhere")
"""This directory does not exist, so numba finds nothing below it and can save nothing there."""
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


class Locator(InTreeCacheLocator):  # type: ignore[misc]
    """numba asks a locator where a function's files belong, and whether they are out of date."""

    directory = _NOWHERE

    @classmethod
    def point(cls, dispatcher: Any, directory: Path) -> None:
        """Makes one dispatcher cache in a directory. Other users of numba keep their locators."""
        cls.directory, usual = directory, config.CACHE_LOCATOR_CLASSES
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.{cls.__name__}"
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_LOCATOR_CLASSES = usual

    @classmethod
    def from_function(cls, function: Any, file: str) -> Self:
        locator = cls(function, file)
        locator.directory = cls.directory
        return locator

    def get_cache_path(self) -> str:
        return str(self.directory)

    def ensure_cache_path(self) -> None:
        self.directory.mkdir(mode=0o700, exist_ok=True)

    def get_source_stamp(self) -> None:
        """An entry is never out of date, since its name covers the source."""


@contextlib.contextmanager
def entry(name: str) -> Iterator[Path]:
    """Yields the entry of this name, or else a path whose files become that entry afterwards.

    Raises `OSError` if they cannot be stored, which costs only the time to compile again.
    """
    if found := find(name):
        yield found
        return
    if not _may_compile.get():
        raise NotCompiled(name)
    draft = (cache_root() or _NOWHERE) / f"draft-{os.getpid()}-{os.urandom(8).hex()}"
    try:
        yield draft
        _publish(draft, name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def find(name: str) -> Path | None:
    """Returns the entry of this name, from the first directory that has it whole."""
    for directory in _directories():
        with contextlib.suppress(OSError):
            if (directory / name / _DIGEST).read_bytes() == _digest(directory / name, name):
                return directory / name
    return None


def _publish(draft: Path, name: str) -> None:
    """Renames a draft to an entry, unless another process was quicker.

    Only the owner may change the entry. Whoever can enter the cache's directory may read it, so one
    user can fill a cache for others.
    """
    (draft / _DIGEST).write_bytes(_digest(draft, name))
    for file in draft.iterdir():
        file.chmod(0o644)
    draft.chmod(0o755)
    target = draft.parent / name
    target.parent.mkdir(mode=0o755, exist_ok=True)
    if target.exists() and not find(name):
        shutil.rmtree(target)
    draft.rename(target)


def _digest(directory: Path, name: str) -> bytes:
    digest = hashlib.sha256(name.encode())
    for file in sorted(directory.iterdir()):
        if file.name != _DIGEST:
            digest.update(os.fsencode(file.name) + file.read_bytes())
    return digest.digest()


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
