"""A reload reads a daemon's settings and key files again, and applies what can change.

1. A thread gathers the settings as at the start, and reads the keys, since both can block.
2. The settings that can change are laid over those in force, and checked together with them.
3. The daemon checks them against its own state, and then applies them in one turn of the loop.

An error in any step leaves everything as it was.
"""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from fecd.counting import counter
from fecd.daemons.config import refuse_pipe, written_name
from fecd.daemons.console import Console
from fecd.daemons.environment import Environment
from fecd.daemons.keys import Keys
from fecd.daemons.settings import DaemonSettings
from fecd.daemons.systemd import ServiceManager
from fecd.daemons.worker import Worker
from fecd.errors import FecdError, UsageError
from fecd.journal import Priority
from fecd.net.address import Address


@dataclass(slots=True)
class ReloadCounters:
    """Each field is a metric of every daemon, and a field of its JSON summary."""

    reloads: int = counter("Reloads that were applied")
    reloads_failed: int = counter("Reloads that were refused, and left the old settings in force")


class Reloadable(Protocol):
    """This is the daemon's side of a reload, which `Daemon` describes."""

    console: Console
    environment: Environment
    keys: Keys
    reloadable: Collection[str]

    def check_settings(self, settings: Any, keys: Keys) -> None: ...

    def apply_settings(self, settings: Any, keys: Keys) -> None: ...


class _Reading(NamedTuple):
    settings: DaemonSettings
    keys: Keys
    changed: list[str]
    needs_restart: list[str]


class Reloader:
    """A reloader runs one reload at a time. A request that comes meanwhile, or early, is kept."""

    def __init__(
        self, daemon: Reloadable, settings: DaemonSettings, service_manager: ServiceManager
    ) -> None:
        self.counters = ReloadCounters()
        self._daemon = daemon
        self._settings = settings
        self._service_manager = service_manager
        self._worker: Worker | None = None
        self._requested: Callable[[], DaemonSettings] | None = None
        self._idle = False

    def request(self, gather: Callable[[], DaemonSettings]) -> None:
        """Asks for a reload of the settings that `gather` returns. It is called in a thread."""
        self._requested = gather
        if self._idle:
            self.proceed()

    def proceed(self) -> None:
        """Starts the reload that was asked for, if any. The daemon calls this once it is ready."""
        gather, self._requested = self._requested, None
        self._idle = gather is None
        if gather is not None:
            self._service_manager.reloading()
            self._worker = self._worker or Worker("reload", self._daemon.environment)
            self._worker.submit(lambda: self._read(gather), self._finish)

    def _read(self, gather: Callable[[], DaemonSettings]) -> _Reading | Exception:
        old = self._settings
        try:
            new = gather()
            differing = [
                n for n, value in new if _as_written(value) != _as_written(getattr(old, n))
            ]
            fixed = [name for name in differing if name not in self._daemon.reloadable]
            changes = {name: getattr(new, name) for name in differing if name not in fixed}
            settings = old.model_copy(update=changes)
            settings.check_together()
            keys = _read_keys_again(settings)
            rekeyed = _changed_keys(self._daemon.keys, keys)
        except Exception as error:  # Whatever a file holds, it must not end a running daemon.
            return error
        if not set(rekeyed).issubset(self._daemon.reloadable):
            return _Reading(
                settings, self._daemon.keys, sorted(changes), sorted({*fixed, *rekeyed})
            )
        return _Reading(settings, keys, sorted({*changes, *rekeyed}), sorted(fixed))

    def _finish(self, reading: _Reading | Exception) -> None:
        if isinstance(reading, Exception):
            self._refuse(reading)
        else:
            try:
                self._daemon.check_settings(reading.settings, reading.keys)
            except FecdError as error:
                self._refuse(error)
            else:
                self._apply(reading)
        self._service_manager.reloaded()
        self.proceed()

    def _refuse(self, error: Exception) -> None:
        self.counters.reloads_failed += 1
        text = f"cannot reload, so the old settings stay in force: {error}"
        self._daemon.console.say(text, Priority.ERROR)
        self._daemon.console.note("reload", text)
        self._daemon.console.event("reload_failed", error=str(error))

    def _apply(self, reading: _Reading) -> None:
        daemon = self._daemon
        self.counters.reloads += 1
        changed = list(map(written_name, reading.changed))
        fixed = list(map(written_name, reading.needs_restart))
        keys, fields = reading.keys.describe()
        text = f"reloaded, with {keys}; changed: {', '.join(changed) or 'nothing'}"
        daemon.console.event("reloaded", text, changed=changed, needs_restart=fixed, **fields)
        reading.keys.warn_if_exposed(daemon.console)
        daemon.console.clear("reload")
        daemon.console.clear("restart")
        if fixed:
            text = f"a restart is needed to change: {', '.join(fixed)}"
            daemon.console.say(text)
            daemon.console.note("restart", text)
        self._settings, daemon.keys = reading.settings, reading.keys
        daemon.apply_settings(reading.settings, reading.keys)


def _as_written(value: object) -> object:
    """Leaves out of an address what a lookup has added, since that may change by itself."""
    if isinstance(value, Address):
        return value.hostname or value.host, value.port, value.zone or value.scope
    return list(map(_as_written, value)) if isinstance(value, list) else value


def _read_keys_again(settings: DaemonSettings) -> Keys:
    values = (getattr(settings, name, None) for name in Keys().by_setting())
    for path in itertools.chain(*(each if isinstance(each, list) else [each] for each in values)):
        if isinstance(path, Path):
            refuse_pipe(path)
    return settings.read_keys()


def _changed_keys(old: Keys, new: Keys) -> list[str]:
    """Names the settings whose keys differ. No slip in a file may switch a protection off."""
    before, after = old.by_setting(), new.by_setting()
    for name in before:
        if before[name] and not after[name]:
            raise UsageError(f"no {written_name(name)} is left, and only a restart may remove it")
    if after["key_file"] and not before["key_file"]:
        raise UsageError("a first key-file needs a restart, since it changes the packets' format")
    return [name for name in before if before[name] != after[name]]
