"""Turns what becomes of files into inputs for the engine, messages and counts."""

import itertools
import os
from collections.abc import Callable, Iterable
from operator import attrgetter
from pathlib import Path
from typing import cast

from fecd.daemons.receive.setbacks import Setbacks
from fecd.daemons.receive.sinks import Sink
from fecd.daemons.receive.troubles import trouble_in
from fecd.daemons.receive.wording import content_name, describe_missed
from fecd.engine.receive import events
from fecd.journal import Priority
from fecd.storage import results
from fecd.storage.results import Outcome
from fecd.wire.content_kind import ContentKind
from fecd.wire.mirror import is_round


class FileReporter:
    """This tells the engine and the user what a store has done with files, whatever the output."""

    def __init__(
        self,
        sink: Sink,
        deliver: Callable[[list[results.FileDelivered]], None],
        give_up: Callable[[bytes, int], None],
    ) -> None:
        """`deliver` announces files of one content, and `give_up` ends the retries of a part."""
        self.stored_in = Path()
        """Messages name this as the place of unfinished files. The sink sets it."""
        self._sink = sink
        self._deliver = deliver
        self._console = sink.console
        self._contents = sink.engine.contents
        self._failures = sink.outcomes.failures
        self.setbacks = Setbacks(self._console, self._failures, self._contents, give_up)

    def handle(self, event: events.Event) -> None:
        match event:
            case events.ContentAnnounced(content) | events.ContentDropped(content):
                self.setbacks.forget(content)
            case events.TransfersMissed(series, first):
                self._failures.add(b"series %d %d" % (series, first), describe_missed(event))
            case events.TransferFailed():
                self.setbacks.report_transfer(event, self._sink.clock())
                self._sink.outcomes.closed |= self._sink.single and event.ended

    def handle_outcomes(self, outcomes: list[Outcome]) -> None:
        for kind, run in itertools.groupby(outcomes, type):
            if kind is results.FileDelivered:
                self._handle_files(cast(Iterable[results.FileDelivered], run))
            else:
                for outcome in run:
                    self._handle_outcome(outcome, self._sink.clock())

    def _handle_files(self, delivered: Iterable[results.FileDelivered]) -> None:
        for content, run in itertools.groupby(delivered, attrgetter("content")):
            files = list(run)
            self._failures.note_names([file.name for file in files], self._contents.origin(content))
            if not content:  # each of these files was a stream
                self._sink.outcomes.whole_transfers += len(files)
            self._deliver(files)

    def _handle_outcome(self, outcome: Outcome, now: float) -> None:
        contents, counters = self._contents, self._sink.counters
        if found := trouble_in(outcome):
            contents.handle_trouble(*found)
        match outcome:
            case results.Resumed(content, generations, files, transfer, done):
                self._sink.outcomes.delivered_earlier += files
                contents.handle_stored(content, generations, now, transfer)
                if done:
                    self._report_cause(done)
                    contents.handle_outcome(
                        content, delivered=done.delivered, declined=done.declined
                    )
            case results.BlocksLost(for_room=True):
                self._handle_deletion(outcome, now)
            case results.BlocksLost():
                self._handle_loss(outcome, now)
            case results.NotNeeded(content, generations):
                contents.handle_unwanted(content, generations, now)
            case results.SetBack():
                self.setbacks.handle(outcome, now)
            case results.Rebuilt(content, generation, size):
                contents.handle_rebuilt(content, generation, size, now)
            case results.RebuildOver(transfer, stored, rejected):
                counters.checks_failed += rejected
                contents.handle_rebuild_over(transfer, now, cross_rows_stored=stored)
            case results.Waiting(content, hook_of=None):
                text = "keeping {} until the files that were sent before have come"
                self._warn_of_order(content, text)
            case results.SkippedMissing(content):
                text = "going on with {}, without some files that were sent before"
                self._warn_of_order(content, text)
            case results.Working(content):
                contents.handle_progress(content)
            case results.EntryPlaced(name, content):
                self._failures.note_name(name, contents.origin(content))
            case results.FileFailed():
                self._handle_failure(outcome, now)
            case results.LeftOut(name):
                counters.files_left_out += 1
                text = f"leaving out {os.fsdecode(name)}, which --only does not match"
                self._console.warn("left out", text, varies=True, priority=Priority.INFO)
            case results.OutputLimit(content, generation):
                contents.handle_limit(content, generation)
            case results.ContentDone():
                self._handle_done(outcome)
            case results.Trouble(text):
                self._console.warn("trouble", text, varies=True)

    def _handle_deletion(self, lost: results.BlocksLost, now: float) -> None:
        status = self._contents.status(lost.content)
        whose = f"the transfer of {content_name(status)}" if status else "an earlier transfer"
        text = f"to make room, deleted what {whose} had left in {self.stored_in}"
        self._console.warn("room", text, varies=True)
        if lost.generations and status and not status.ended:  # its sender may yet come back
            self._contents.handle_lost(lost.content, lost.generations, now)

    def _handle_loss(self, lost: results.BlocksLost, now: float) -> None:
        self._contents.handle_lost(lost.content, lost.generations, now)
        if lost.harmed:
            self._sink.counters.blocks_harmed += lost.harmed
            name = content_name(self._contents.status(lost.content), lost.part_first)
            text = f"{name}: what was stored in {self.stored_in} was removed or changed"
            text += f"; {lost.harmed} generations must come again"
            self._console.warn("harm", text, varies=True)

    def _warn_of_order(self, content: bytes, template: str) -> None:
        status = self._contents.status(content)
        text = template.format(content_name(status))
        self._console.warn("order" if status else text, text, varies=bool(status))

    def _handle_failure(self, failed: results.FileFailed, now: float) -> None:
        content, subject = failed.content, b"/" + failed.name
        text = f"{os.fsdecode(failed.name)} was not delivered: {failed.why}"
        if not failed.void:
            self._failures.add(subject, text, content)
        elif not ((status := self._contents.status(content)) and status.optional):
            origin, queued = self._contents.origin(content), ContentKind.of(content).is_shipment
            self._failures.add_void(subject, text, origin, now, queued=queued)

    def _report_cause(self, done: results.ContentDone) -> None:
        if done.why:
            name = content_name(self._contents.status(done.content))
            self._failures.add(done.content, f"{name} was not delivered: {done.why}", done.content)

    def _handle_done(self, done: results.ContentDone) -> None:
        sink, content, status = self._sink, done.content, self._contents.status(done.content)
        whole, taken = done.delivered or done.declined, done.took_some or not sink.settings.only
        self.setbacks.forget(content)
        self._report_cause(done)
        if not done.why:
            self._failures.note_content(content, self._contents.origin(content), delivered=whole)
        # A content that an earlier run had wholly delivered is nothing new.
        news = not status.empty_shipment if status else sink.counters.files_delivered > 0
        sink.outcomes.whole_transfers += whole and taken and news and not is_round(content)
        self._contents.handle_outcome(content, delivered=done.delivered, declined=done.declined)
        sink.outcomes.closed |= sink.single and (taken or not whole)
