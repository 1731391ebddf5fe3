"""What the outputs that take files share, and the one that is a directory."""

import asyncio
import itertools
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import cast

from fecd.daemons.receive.hooks import Hooks
from fecd.daemons.receive.setbacks import Setbacks
from fecd.daemons.receive.sinks import Sink
from fecd.daemons.receive.wording import content_name, describe_missed, describe_turn
from fecd.daemons.settings import ReceiveSettings
from fecd.engine.receive import events
from fecd.patterns import Patterns
from fecd.storage import results
from fecd.storage.directory.inbox import Inbox
from fecd.storage.directory.journal import JournalEntry, PendingAction
from fecd.storage.directory.selective import SelectiveStore
from fecd.storage.directory.store import prepare_directory
from fecd.storage.directory.stream_file import StreamFile
from fecd.storage.resources import Resources
from fecd.storage.results import Outcome
from fecd.storage.staging.rebuilding import RebuildingStaging
from fecd.wire.content_kind import ContentKind
from fecd.wire.header import Kind

_IDLE_REST, _MANY_CONTENTS = 0.02, 64
"""Seconds between looks for idle contents, for each so many that there are to look through."""
_SHIPMENT_GLANCE = 0.5
_HOOK_GLANCE = 0.02
"""Seconds between looks at whether parts still wait for hooks, as the receiver ends."""


class FileSink(Sink):
    """Has a store, which it calls only in the worker's thread."""

    store: RebuildingStaging
    _stepping = _auditing = False
    _idle: frozenset[bytes] = frozenset()
    _served: frozenset[bytes] = frozenset()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._idle_due = -math.inf
        self._setbacks = Setbacks(self.console, self.outcomes.failures, self.engine, self._give_up)

    def handle(self, event: events.Event) -> None:
        match event:
            case events.RowsHeld():
                self.submit(partial(self.store.keep, event), event.rows.size)
            case events.RebuildDue():
                self.submit(partial(self.store.rebuild, event))
            case events.SeriesInfoHeard():
                self.submit(partial(self.store.expect, event))
            case events.Previewed():
                self.submit(partial(self.store.handle_preview, event))
            case events.TransfersMissed(series, first):
                self.outcomes.failures.add(
                    b"series %d %d" % (series, first), describe_missed(event)
                )
            case events.ContentAnnounced(content, run):
                self._setbacks.forget(content, self.clock())
                self._note_idle(announced=content)
                self.submit(partial(self.store.open, content, run))
            case events.ContentDropped(content):
                self._setbacks.forget(content, self.clock())
                self.submit(partial(self.store.drop, content))
            case events.TransferFailed():
                self._setbacks.report_transfer(event, self.clock())
                self.outcomes.closed |= self.single and event.ended
            case _:
                super().handle(event)

    def look_around(self) -> None:
        self._note_idle()
        if self._needs_audit(self.clock()) and not self._auditing:
            self._auditing = True
            self.submit(self.store.audit, then=partial(setattr, self, "_auditing", False))

    def _needs_audit(self, now: float) -> bool:
        return bool(self._setbacks) or self.engine.contents.any_heard(now)

    def _note_idle(self, announced: bytes | None = None) -> None:
        contents, now = self.engine.contents, self.clock()
        if now < self._idle_due and announced not in self._idle:
            return
        self._idle_due = now + _IDLE_REST * (len(contents) // _MANY_CONTENTS)
        if (idle := contents.idle()) != self._idle:
            self._idle = idle
            self.submit(partial(self.store.note_idle, idle))
        if (served := contents.served()) != self._served:
            self._served = served
            self.submit(partial(self.store.note_served, served))

    def _give_up(self, content: bytes, part: range) -> None:
        self.submit(partial(self.store.give_up, content, part.start))

    def submit(
        self,
        work: Callable[[], list[Outcome]],
        size: int = 0,
        then: Callable[[], None] | None = None,
    ) -> None:
        self.worker.submit(lambda: (work(), self.store.busy), partial(self._finish, then), size)

    def _finish(self, then: Callable[[], None] | None, result: tuple[list[Outcome], bool]) -> None:
        outcomes, busy = result
        if then is not None:
            then()
        if busy and not self._stepping:
            self._stepping = True
            self.submit(self.store.step, then=partial(setattr, self, "_stepping", False))
        if outcomes:
            self.handle_outcomes(outcomes)

    def handle_outcomes(self, outcomes: list[Outcome]) -> None:
        for kind, run in itertools.groupby(outcomes, type):
            if kind is results.FileDelivered:
                self._handle_files(cast(Iterable[results.FileDelivered], run))
            else:
                self._handle_others(run)

    def _handle_files(self, delivered: Iterable[results.FileDelivered]) -> None:
        for content, run in itertools.groupby(delivered, attrgetter("content")):
            files, origin = list(run), self.engine.contents.origin(content)
            self.outcomes.failures.note_names([file.name for file in files], origin)
            self.outcomes.whole_transfers += 0 if content else len(files)  # those of streams
            self.deliver(files)

    def _handle_others(self, outcomes: Iterable[Outcome]) -> None:
        contents, failures, now = self.engine.contents, self.outcomes.failures, self.clock()
        for outcome in outcomes:
            match outcome:
                case results.Resumed(content, generations, files, transfer):
                    self.outcomes.delivered_earlier += files
                    contents.handle_stored(content, generations, now, transfer)
                case results.BlocksLost(content, first, generations, harmed):
                    contents.handle_lost(content, generations, now)
                    self._warn_of_harm(content_name(contents.status(content), first), harmed)
                case results.PartRefused(content, generations, why):
                    name_of_part = content_name(contents.status(content), generations.start)
                    text = f"{name_of_part} was not delivered: {why}"
                    failures.add(content + b"%d" % generations.start, text, content)
                    contents.handle_unwanted(content, generations, now)
                case results.Postponed():
                    self._setbacks.add(outcome, now)
                case results.Unblocked(content, part):
                    self._setbacks.remove(content, part, now)
                case results.GaveWay(content, parts):
                    self._note_deletion(content, parts, now)
                case results.Rebuilt(content, generation, size):
                    contents.handle_rebuilt(content, generation, size, now)
                case results.RebuildOver(transfer, stored, rejected):
                    self.counters.checks_failed += rejected
                    contents.handle_rebuild_over(transfer, now, cross_rows_stored=stored)
                case results.FinishedEarlier(content, delivered, declined):
                    contents.handle_outcome(content, delivered=delivered, declined=declined)
                case results.Adopted(content, generations):
                    contents.handle_unwanted(content, generations, now)
                case results.WaitsForTurn() | results.SkippedMissing():
                    status = contents.status(outcome.content)
                    text = describe_turn(outcome, content_name(status))
                    self.console.warn("turn" if status else text, text, varies=bool(status))
                case results.Working(content):
                    contents.handle_progress(content)
                case results.EntryPlaced(name, content):
                    failures.note_name(name, contents.origin(content))
                case results.FileFailed(name, why, _, content, void):
                    text = f"{os.fsdecode(name)} was not delivered: {why}"
                    if not void:
                        failures.add(b"/" + name, text, content)
                    elif not ((status := contents.status(content)) and status.optional):
                        origin = contents.origin(content)
                        queued = ContentKind.of(content).is_shipment
                        failures.add_void(b"/" + name, text, origin, now, queued=queued)
                case results.LeftOut(name):
                    self.counters.files_left_out += 1
                    text = f"leaving out {os.fsdecode(name)}, which --only does not match"
                    self.console.warn("left out", text, varies=True)
                case results.Unwanted(content, generations):
                    contents.handle_unwanted(content, generations, now)
                case results.OutputLimit(content, generation):
                    contents.handle_limit(content, generation)
                case results.ContentDone(content, delivered, why, declined, took_some):
                    whole, taken = delivered or declined, took_some or not self.settings.only
                    self._setbacks.forget(content, now)
                    if why:
                        text = f"{content_name(contents.status(content))} was not delivered: {why}"
                        failures.add(content, text, content)
                    else:
                        failures.note_content(content, contents.origin(content), delivered=whole)
                    # A content that an earlier run had wholly delivered is nothing new.
                    status = contents.status(content)
                    news = (
                        not status.empty_shipment if status else self.counters.files_delivered > 0
                    )
                    self.outcomes.whole_transfers += whole and taken and news
                    contents.handle_outcome(content, delivered=delivered, declined=declined)
                    self.outcomes.closed |= self.single and (taken or not whole)
                case results.Trouble(text):
                    self.console.warn("trouble", text, varies=True)

    def _note_deletion(self, content: bytes, parts: list[range], now: float) -> None:
        status = self.engine.contents.status(content)
        whose = f"the transfer of {content_name(status)}" if status else "an earlier transfer"
        text = f"to make room, deleted what {whose} had left in {self.store.state.parent}"
        self.console.warn("room", text, varies=True)
        if status and not status.ended:  # its sender may yet come back
            for part in parts:
                self.engine.contents.handle_lost(content, part, now)

    def _warn_of_harm(self, label: str, blocks: int) -> None:
        if blocks:
            self.counters.blocks_harmed += blocks
            text = f"{label}: what was stored in {self.store.state.parent} was removed or changed"
            self.console.warn("harm", f"{text}; {blocks} generations must come again", varies=True)

    def deliver(self, files: list[results.FileDelivered]) -> None:
        raise NotImplementedError


def open_store(
    settings: ReceiveSettings, key: bytes | None, resources: Resources | None = None
) -> Inbox:
    resources = resources or Resources()
    owes = (
        PendingAction.EVENT | PendingAction.HOOK
        if settings.exec
        else PendingAction.EVENT
        if settings.json_lines
        else None
    )
    quota = math.inf if settings.disk is None else settings.disk
    setup = prepare_directory(Path(settings.out)), quota, owes, key
    if settings.only:
        return SelectiveStore(
            *setup, Patterns(settings.only), asks=settings.feedback, resources=resources
        )
    return Inbox(*setup, asks=settings.feedback, resources=resources)


@dataclass
class DirectorySink(FileSink):
    """Delivers files into a directory, each with its event and its hook."""

    kinds = frozenset({Kind.FILES, Kind.BYTES})
    stops_at_gaps = False
    store: Inbox
    stopping: asyncio.Event

    def __post_init__(self) -> None:
        super().__post_init__()
        hook = self.settings.exec
        about = self.console, self.counters, self.stopping, self.store.state
        self._hooks = Hooks(hook, *about) if hook else None
        self.exposure = f"write files in {self.store.root}" + ", and have --exec run" * bool(hook)
        self._streams: dict[int, StreamFile] = {}
        self._told: list[JournalEntry] = []
        """Of the events that the latest outcomes have queued."""
        self._telling = 0
        self._waiting: dict[bytes, int | None] = {}
        """The contents of which a part has had to wait for a hook, each with its series."""
        self._events_owed, self._audit_due = False, 0.0
        self.submit(self.store.recover)

    @property
    def backlog(self) -> int:
        return self.worker.backlog + self._telling + (self._hooks.backlog if self._hooks else 0)

    @property
    def _held_up_by_hooks(self) -> bool:
        return bool(self._hooks and self._hooks.backlog and self.store.waits_for_hooks)

    async def drain(self, *, hooks_too: bool = False) -> None:
        await super().drain(hooks_too=hooks_too)
        while self._held_up_by_hooks or self.busy:
            await asyncio.sleep(_HOOK_GLANCE)

    def look_around(self) -> None:
        crowded = self._hooks and self._hooks.backlog and self._setbacks.defer_requests
        if crowded or self._held_up_by_hooks:  # `--timeout` must not count our own silence
            self.engine.handle_output_busy(self.clock())
        super().look_around()

    def handle_blocks(self, blocks: list[events.BlockDecoded]) -> None:
        size = sum(len(each.block.data) for each in blocks)
        self.submit(partial(self.store.add_all, blocks), size)

    def handle(self, event: events.Event) -> None:
        match event:
            case events.PartsListed(content):
                busy = self.engine.contents.brought_beside(content)
                self.submit(partial(self.store.learn_parts, event, busy))
            case events.QueueHeard():
                self.submit(partial(self.store.hear_queue, event))
            case events.TransferFailed() if self._only_waits(event):
                pass
            case _:
                super().handle(event)

    def _only_waits(self, event: events.TransferFailed) -> bool:
        """All of the transfer is stored, and is delivered after the hooks, in whichever run."""
        if event.lacking.generations or self._setbacks.hold_up(event.content):
            return False
        series_info = event.origin.series_info
        behind = series_info is not None and series_info.series in self._waiting.values()
        return self.store.waits_for_hooks and (behind or event.content in self._waiting)

    def _note_wait(self, wait: results.WaitsForHook) -> None:
        origin = self.engine.contents.origin(wait.content)
        self._waiting[wait.content] = (
            origin.series_info.series if origin and origin.series_info else None
        )
        text = f"a new {os.fsdecode(wait.name)} waits until --exec has run for the one before"
        self.console.warn("hook wait", text, varies=True)

    def _needs_audit(self, now: float) -> bool:
        if self.store.has_shipments and now >= self._audit_due:
            self._audit_due = now + _SHIPMENT_GLANCE
            return True
        return super()._needs_audit(now)

    def flush(self) -> None:
        self.submit(self.store.flush)

    def handle_outcomes(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, results.Owed):
                self._take_over(outcome.ticket)
            elif isinstance(outcome, results.WaitsForHook):
                self._note_wait(outcome)
            elif isinstance(outcome, results.ContentDone):
                self._waiting.pop(outcome.content, None)
        super().handle_outcomes(outcomes)
        if told := self._told:
            self._told = []
            self._telling += 1
            self.console.after_writing(partial(self._after_events, told))

    def _take_over(self, ticket: JournalEntry) -> None:
        if PendingAction.EVENT in ticket.pending:
            file = results.FileDelivered(ticket.name, ticket.size, written=True)
            self.outcomes.deliver_files(self.store.root, [file])
            self.outcomes.delivered_earlier -= 1  # it counts if its transfer is resumed
            self._told.append(ticket)
        if PendingAction.HOOK in ticket.pending and self._hooks is None:
            self.console.warn("owed", "an earlier run's hooks still wait for a start with --exec")
        elif PendingAction.HOOK in ticket.pending:
            self.console.warn("owed", "running --exec for the files that an earlier run left")
            self._run_hook(ticket.name, ticket)

    def deliver(self, files: list[results.FileDelivered]) -> None:
        self.outcomes.deliver_files(self.store.root, files)
        self._told += [file.ticket for file in files if file.ticket]
        for file in files if self._hooks else ():
            if file.written:
                self._run_hook(file.name, file.ticket)

    def _run_hook(self, name: bytes, ticket: JournalEntry | None) -> None:
        if self._hooks:
            done = partial(self._pay, [ticket] if ticket else [], PendingAction.HOOK)
            self._hooks.run(self.store.path_of(name), done)

    def _after_events(self, tickets: list[JournalEntry], written: bool) -> None:
        self._telling -= 1
        if written:
            self._pay(tickets, PendingAction.EVENT)
        else:
            self._events_owed = True
            self.console.warn("events", "file events go unread, and are kept for the next start")

    def _pay(self, tickets: list[JournalEntry], paid: PendingAction) -> None:
        self.submit(partial(self.store.pay, tickets, paid))

    def _stream(self, transfer: int) -> StreamFile:
        if transfer not in self._streams:
            skip_gaps = self.settings.skip_gaps
            self._streams[transfer] = StreamFile(self.store, transfer, skip_gaps=skip_gaps)
        return self._streams[transfer]

    def write(self, data: events.StreamData) -> None:
        joined = data.pieces.data.data
        self.submit(partial(self._stream(data.transfer).write, data.offset, joined), len(joined))

    def end_stream(self, transfer: int, *, ended: bool, flawed: bool) -> None:
        task = self._stream(transfer).finish(whole=ended and not flawed)
        del self._streams[transfer]
        self.submit(partial(self.store.submit, task))

    def close(self) -> bool:
        if kept := self.store.waits_for_hooks:
            self.console.say("some files still wait for --exec, and will at the next start")
        elif kept := self.store.keeps_files:
            self.console.say("some files still wait for their turn, and will at the next start")
        self.worker.submit(self.store.close)
        if waiting := self._hooks.waiting if self._hooks else 0:
            self.console.say(
                f"--exec has yet to run for {waiting} files, and will at the next start"
            )
        return not (waiting or kept or self._events_owed)
