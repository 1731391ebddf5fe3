"""What a receiver has failed to deliver, until a later transfer makes it good.

Where the sender has said that it will make up for a failure, nothing is said for a while.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from fecd.daemons.console import Console
from fecd.daemons.receive.file_lists import FileLists
from fecd.daemons.receive.wording import describe_failure
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Origin, TransferFailed
from fecd.wire.control import MAX_LABEL, SeriesInfo

_REMEMBERED = 4096
"""Failures, and delivered names. Past that many failures the exit status stays 1."""
_TRANSFERS_REMEMBERED = 64
_HOLD = 60.0
"""Seconds for which a failure waits, and longer while the very next transfer is under way."""


@dataclass(eq=False)
class _Failure:
    text: str
    certain: bool = True
    """Nothing more will come of its transfer."""
    content: bytes = b""
    """Whose delivery as a whole makes it good."""
    origin: Origin | None = None
    labels: set[bytes] = field(default_factory=set)
    """Of the parts that it lacks. Each goes when a later transfer delivers that name."""
    exact: bool = False
    """It lacks nothing but those names."""
    generations: int = 0
    """To count as failed when it is reported."""
    named: frozenset[bytes] = frozenset()
    """The labels that it had at first."""
    due: float | None = None
    """None once it has been reported."""

    @property
    def series_info(self) -> SeriesInfo | None:
        return self.origin and self.origin.series_info

    @property
    def totals(self) -> tuple[int, int] | None:
        return self.origin.totals if self.origin else None


class Failures:
    """Reports failures, at once or when they are overdue, and drops those that are made good."""

    def __init__(self, console: Console, counters: ReceiveCounters) -> None:
        self._console, self._counters = console, counters
        self._open: dict[bytes, _Failure] = {}
        """By subject."""
        self._of_transfers: dict[bytes, _Failure] = {}
        """The latest open ones that are of whole transfers. Only these are made good by name."""
        self._subjects: dict[bytes, set[bytes]] = {}
        """Of the open ones, by content."""
        self._forgotten: set[bool] = set()
        """The certainties of those that there was no room for."""
        self._delivered: dict[bytes, Origin] = {}
        self._completed: deque[tuple[bytes, Origin]] = deque(maxlen=_TRANSFERS_REMEMBERED)
        self.file_lists = FileLists()
        self._next_due = math.inf

    def remain(self, *, for_certain: bool) -> bool:
        reported = (failure.certain for failure in self._open.values() if failure.due is None)
        return any(certain or not for_certain for certain in (*self._forgotten, *reported))

    def add(self, subject: bytes, text: str, content: bytes = b"") -> None:
        self._keep(subject, _Failure(text, content=content))

    def add_void(
        self, subject: bytes, text: str, origin: Origin | None, now: float, *, queued: bool = False
    ) -> None:
        """Of a file that changed at the sender. It is `queued` if it was in a shipment."""
        comes_again = origin.series_info.resends if origin and origin.series_info else queued
        earlier = self._open.get(subject)
        due = earlier.due if earlier else now + _HOLD
        self._keep(subject, _Failure(text, origin=origin, due=due if comes_again else None))

    def add_transfer(
        self, event: TransferFailed, now: float, cause: str = "", *, reported: bool = False
    ) -> None:
        """The `cause` is this host's own. If that was `reported`, nothing more is said."""
        subject = event.content or event.transfer.to_bytes(4)
        lacking, series_info = event.lacking, event.origin.series_info
        labels = {notice.label for notice in lacking.parts}
        text = describe_failure(event)
        if cause:
            text = f"{cause}; {text}" if lacking.generations else cause
        about = text, event.ended, subject, event.origin
        failure = _Failure(*about, labels, lacking.exact, lacking.uncounted, frozenset(labels))
        if event.origin.may_be_made_up and not reported:
            failure.due = now + _HOLD
        if lacking.queued and not reported:
            failure.due = math.inf
        for other, earlier in list(self._of_transfers.items()) if series_info else ():
            if _replaces(series_info, earlier):  # it lacks what that did, or more
                failure.labels |= earlier.labels
                failure.exact &= earlier.exact
                failure.generations += earlier.generations
                failure.due = failure.due and earlier.due
                self._drop(other)
        failure.labels -= {n for n in failure.labels if _makes_up(self._delivered.get(n), failure)}
        for content, origin in self._completed:  # which may have had more names than are kept
            if failure.labels and _makes_up(origin, failure):
                failure.labels -= self.file_lists.among(content, failure.labels)
        covered = not failure.labels and any(self._covers(*one, failure) for one in self._completed)
        if failure.labels or not (failure.exact or covered):
            self._keep(subject, failure, of_transfer=True, reported=reported)

    def withdraw(self, subject: bytes) -> None:
        self._drop(subject)

    def _keep(
        self,
        subject: bytes,
        failure: _Failure,
        *,
        of_transfer: bool = False,
        reported: bool = False,
    ) -> None:
        self._drop(subject)
        if len(self._open) >= _REMEMBERED:
            self._forgotten.add(failure.certain)
            failure.due = None
        else:
            self._open[subject] = failure
            self._subjects.setdefault(failure.content, set()).add(subject)
            if of_transfer and (failure.named or failure.series_info or failure.totals):
                self._of_transfers[subject] = failure
            if len(self._of_transfers) > _TRANSFERS_REMEMBERED:
                del self._of_transfers[next(iter(self._of_transfers))]
        if failure.due is not None:
            self._next_due = min(self._next_due, failure.due)
        elif not reported:
            self._report(failure)

    def _drop(self, subject: bytes) -> None:
        if failure := self._open.pop(subject, None):
            self._of_transfers.pop(subject, None)
            self._subjects[failure.content].remove(subject)
            if not self._subjects[failure.content]:
                del self._subjects[failure.content]

    def _report(self, failure: _Failure) -> None:
        self._counters.failures += 1
        self._counters.generations_failed += failure.generations
        failure.due, failure.generations = None, 0
        self._console.warn("failure", failure.text, varies=True)

    def report_held(self) -> None:
        """Nothing more will come."""
        self.report_due(math.inf, lambda _: False)

    def report_due(self, now: float, successor_under_way: Callable[[SeriesInfo], bool]) -> None:
        if now < self._next_due:
            return
        self._next_due = math.inf
        for failure in self._open.values():
            if failure.due is None:
                continue
            if failure.due > now or (
                failure.series_info and successor_under_way(failure.series_info)
            ):
                self._next_due = min(self._next_due, max(failure.due, now + 1))
            else:
                self._report(failure)

    def note_name(self, name: bytes, origin: Origin | None) -> None:
        """Something has been delivered under this name."""
        self.note_names([name], origin)

    def note_names(self, names: list[bytes], origin: Origin | None) -> None:
        for name in names if self._open else ():
            self._drop(b"/" + name)
        if origin is None:
            return
        labels, delivered = [name[-MAX_LABEL:] for name in names], self._delivered
        for label in labels:
            delivered.pop(label, None)
            delivered[label] = origin
        for label in list(itertools.islice(delivered, max(len(delivered) - _REMEMBERED, 0))):
            del delivered[label]
        for subject, failure in list(self._of_transfers.items()):
            if not failure.labels.isdisjoint(labels) and _makes_up(origin, failure):
                failure.labels.difference_update(labels)
                if failure.exact and not failure.labels:
                    self._drop(subject)

    def note_content(self, content: bytes, origin: Origin | None, *, delivered: bool) -> None:
        """All of a content has arrived. Unless `delivered`, some file has its own failure."""
        for subject in list(self._subjects.get(content, ())):
            if delivered or self._open[subject].origin is not None:
                self._drop(subject)
        if origin is not None:
            self._completed.append((content, origin))
            for subject, failure in list(self._of_transfers.items()):
                if not failure.labels and self._covers(content, origin, failure):
                    self._drop(subject)

    def _covers(self, content: bytes, completed: Origin, failure: _Failure) -> bool:
        """Whether a transfer had all the files of the failed one, given that it had its labels."""
        if _replaces(completed.series_info, failure):
            return True
        if not (_makes_up(completed, failure) and completed.totals and failure.totals):
            return False
        if failure.named and failure.totals == completed.totals:
            return True
        later, earlier = (content, completed.totals), (failure.content, failure.totals)
        return self.file_lists.accounts_for(later, earlier, failure.named)


def _replaces(series_info: SeriesInfo | None, failure: _Failure) -> bool:
    earlier = failure.series_info
    return bool(series_info and earlier and earlier.replaces and series_info.follows(earlier))


def _makes_up(delivery: Origin | None, failure: _Failure) -> bool:
    """Whether what a transfer delivered is at least as new as what the failed one had."""
    return bool(delivery and failure.origin and delivery.started > failure.origin.started)
