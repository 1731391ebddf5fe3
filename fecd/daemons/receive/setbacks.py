"""What a receiver says and does about the parts that its disk will not take for now."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from fecd.daemons.console import Console
from fecd.daemons.receive.failures import Failures
from fecd.daemons.receive.wording import content_name
from fecd.engine.receive.events import TransferFailed
from fecd.engine.receive.receiver import Receiver
from fecd.storage.results import Postponed

PATIENCE = 10.0
"""Seconds of nothing but errors after which a part has failed: a sender's default patience."""


@dataclass
class _Setback:
    since: float = math.inf
    """When its errors began. Waiting for room that others will free is no error."""
    text: str = ""
    reported: bool = False
    deferred: list[int] = field(default_factory=list)
    """Generations that were not stored, and are not asked for again until there is room."""


class Setbacks:
    """A part that stays unwritten is reported once, and is still taken if it comes again.

    It is given up only if its sender waits for an answer, or has gone.
    """

    def __init__(
        self,
        console: Console,
        failures: Failures,
        engine: Receiver,
        give_up: Callable[[bytes, range], None],
    ) -> None:
        self._console, self._failures, self._engine = console, failures, engine
        self._give_up = give_up
        self._by_content: dict[bytes, dict[range, _Setback]] = {}

    def __bool__(self) -> bool:
        return bool(self._by_content)

    @property
    def defer_requests(self) -> bool:
        return any(one.deferred for parts in self._by_content.values() for one in parts.values())

    def hold_up(self, content: bytes | None) -> bool:
        return content in self._by_content

    def add(self, postponed: Postponed, now: float) -> None:
        content, part, lost, why, crowded, deferred = postponed
        if not (status := self._engine.contents.status(content)):
            return
        if content not in self._by_content:
            self._console.warn("setback", f"{why}; trying again while the transfer lasts")
        setback = self._by_content.setdefault(content, {}).setdefault(part, _Setback())
        setback.deferred += lost
        if not deferred:
            self._ask_again(content, setback, now)
        setback.since = math.inf if crowded else min(setback.since, now)
        setback.text = f"{content_name(status, part.start)} was not delivered: {why}"
        if now - setback.since < PATIENCE:
            return
        if self._engine.contents.needs_verdict(content, now):
            self._give_up(content, part)
        elif not setback.reported:
            setback.reported = True
            self._failures.add(_subject(content, part), setback.text, content)
            self._engine.contents.handle_failing(content, part, failing=True)

    def _ask_again(self, content: bytes, setback: _Setback, now: float) -> None:
        if lost := setback.deferred:
            setback.deferred = []
            self._engine.contents.handle_lost(content, lost, now)

    def remove(self, content: bytes, part: range, now: float) -> None:
        """The part has got further, has room, or has a failure of its own by now."""
        self._failures.withdraw(_subject(content, part))
        self._engine.contents.handle_failing(content, part, failing=False)
        setbacks = self._by_content.get(content, {})
        if setback := setbacks.pop(part, None):
            self._ask_again(content, setback, now)
            if not setbacks:
                del self._by_content[content]

    def forget(self, content: bytes, now: float) -> None:
        """Its transfers are over, or a new one starts afresh. What was reported still counts."""
        for setback in self._by_content.pop(content, {}).values():
            self._ask_again(content, setback, now)

    def report_transfer(self, event: TransferFailed, now: float) -> None:
        """A failed transfer's report gives the disk's error, and takes the place of its parts'."""
        content, lacking = event.content or b"", event.lacking
        setbacks = self._by_content.get(content, {})
        reported = {part.start: len(part) for part, one in setbacks.items() if one.reported}
        no_news = (
            bool(reported)
            and lacking.generations <= sum(reported.values())
            and all(notice.part_first in reported for notice in lacking.parts)
        )
        for part in setbacks:
            self._failures.withdraw(_subject(content, part))
        cause = next((setback.text for setback in setbacks.values()), "")
        self._failures.add_transfer(event, now, cause, reported=no_news)


def _subject(content: bytes, part: range) -> bytes:
    return content + b"setback %d" % part.start
