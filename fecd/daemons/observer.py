"""The observer makes a daemon's status. It runs on the event loop, and only with `--metrics`."""

import asyncio
import socket
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from fecd.clock import Clock
from fecd.daemons.problems import Problems
from fecd.status.history import INTERVAL, Estimates, LinkHistory, LinkTotals
from fecd.status.report import (
    DaemonStatus,
    HostStatus,
    MendingCounts,
    Problem,
    Role,
    TransferProgress,
)
from fecd.status.transfer_log import TransferLog
from fecd.text import printable
from fecd.version import VERSION

_FLOWING = 3.0
"""Data counts as flowing for this many seconds after a sample has found some."""
_POOR_RECOVERY = 0.9
"""A recovery rate under this is a problem, even if a later pass may make up for it."""
_GRAVE_RECOVERY = 0.5
"""Under this rate most data is lost, and the daemon counts as failing."""
_OTHER_CAUSES = ("wrong_key", "no_key", "sender_has_no_key", "wrong_peer")
"""These problems explain a poor recovery rate, so the link is not blamed beside them."""


class Activity(NamedTuple):
    """This is what only the daemon itself can say. No text here may name a file."""

    text: str
    working: bool
    problems: Sequence[Problem] = ()
    """These follow from the daemon's state. Those that it has warned of are added to them."""
    receivers: list[HostStatus] | None = None
    name: str | None = None
    """Without a name of its own, a daemon goes by its host's."""
    mended: MendingCounts | None = None


class Subject(Protocol):
    """Each kind of daemon has a subject, which reads its state and changes nothing."""

    def totals(self) -> LinkTotals: ...

    def estimates(self) -> Estimates: ...

    def transfers(self) -> Iterable[TransferProgress]:
        """Returns what is under way or has lately ended. The observer adds the time left."""

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        """`flowing` is true if data has got through in the last seconds."""


class Observer:
    """An observer samples its subject once a second, from the moment that it is made."""

    def __init__(self, role: Role, subject: Subject, problems: Problems, clock: Clock) -> None:
        self._role, self._subject, self._problems, self._clock = role, subject, problems, clock
        self._started = clock.monotonic()
        self._history = LinkHistory(subject.totals(), self._started)
        self._log = TransferLog(clock)
        self._loop = asyncio.get_running_loop()
        self._loop.call_later(INTERVAL, self._sample)

    def _sample(self) -> None:
        self._loop.call_later(INTERVAL, self._sample)
        subject = self._subject
        self._history.add(subject.totals(), subject.estimates(), self._clock.monotonic())
        self._log.update(subject.transfers())

    def history(self) -> dict[str, Any]:
        return self._history.report(self._clock.monotonic())

    def status(self) -> DaemonStatus:
        now, flowed_at = self._clock.monotonic(), self._history.flowed_at
        self._log.update(self._subject.transfers())
        transfers = self._log.listed()
        flowing = flowed_at is not None and now - flowed_at < _FLOWING
        activity = self._subject.activity(transfers, flowing)
        problems = [*activity.problems, *self._problems.current(flowed_at)]
        recovery = self._history.link.recovery
        explained = any(problem.kind in _OTHER_CAUSES for problem in problems)
        if recovery is not None and recovery < _POOR_RECOVERY and not explained:
            text = f"{1 - recovery:.0%} of the data cannot be decoded, through loss or bit errors"
            problems.append(Problem("poor_recovery", text, grave=recovery < _GRAVE_RECOVERY))
        problems.sort(key=lambda problem: (not problem.grave, problem.kind))
        failing = any(problem.grave for problem in problems)
        return DaemonStatus(
            role=self._role,
            name=printable(activity.name or socket.gethostname()),
            version=VERSION,
            uptime_seconds=round(now - self._started, 1),
            state="failing" if failing else "working" if activity.working else "idle",
            activity=printable(activity.text),
            problems=list(map(_in_print, problems)),
            transfers=[replace(t, file=t.file and printable(t.file)) for t in transfers],
            link=self._history.link,
            receivers=activity.receivers,
            mended=activity.mended,
        )


def _in_print(problem: Problem) -> Problem:
    """Escapes what is not printable, which includes the bytes of a name that is not UTF-8."""
    file, detail = (text and printable(text) for text in (problem.file, problem.detail))
    return replace(problem, text=printable(problem.text), file=file, detail=detail)
