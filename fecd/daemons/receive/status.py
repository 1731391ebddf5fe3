"""This module reads a receiver's state for its status."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cachetools import LRUCache

from fecd.daemons.observer import Activity
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.line.meter import LineMeter
from fecd.daemons.receive.sources.source import Source
from fecd.engine.receive import events
from fecd.engine.receive.options import STALE
from fecd.engine.receive.status import TransferStatus
from fecd.status.history import Estimates, LinkTotals
from fecd.status.report import Problem, TransferProgress, TransferState
from fecd.status.transfer_log import KEPT, MOST_TRANSFERS
from fecd.text import count_of
from fecd.units import format_size
from fecd.wire.control import MAX_LABEL
from fecd.wire.mirror import is_round

_DOUBT = 60.0
"""For this many seconds after data was missed, progress counts only what has been decoded."""
_NEARLY = 0.999
"""A transfer shows at most this share until all of it has been decoded."""


@dataclass
class _Stream:
    heard_at: float
    size: int = 0
    flawed: bool = False
    ended: bool = False


class ReceiveSubject:
    """This describes a receiver for its status.

    The engine describes its transfers of files. Streams are followed here, by their events.
    """

    def __init__(self, pipeline: Pipeline, source: Source, meter: LineMeter | None) -> None:
        self._pipeline, self._source, self._meter = pipeline, source, meter
        self._engine, self._settings = pipeline.engine, pipeline.sink.settings
        self._streams: LRUCache[int, _Stream] = LRUCache(MOST_TRANSFERS)
        self._missed, self._missed_at = 0, -math.inf
        pipeline.on_output = self._follow_stream

    def totals(self) -> LinkTotals:
        counters = self._engine.counters
        return LinkTotals(
            due=counters.bytes_decoded + counters.bytes_missed,
            recovered=counters.bytes_decoded,
            recovered_without_repair=counters.bytes_decoded - counters.bytes_repaired,
            packets=counters.packets_intact + counters.packets_damaged + counters.packets_lost,
            packets_lost=counters.packets_lost,
            good_bytes=counters.bytes_gathered,
            packets_damaged=counters.packets_damaged,
        )

    def estimates(self) -> Estimates:
        esn0 = self._meter.recent_esn0 if self._meter else None
        return Estimates(bit_error_rate=self._engine.link.ber, esn0_db=esn0)

    def transfers(self) -> Iterator[TransferProgress]:
        now = self._source.now()
        if self._missed < self._engine.counters.bytes_missed:
            self._missed, self._missed_at = self._engine.counters.bytes_missed, now
        for files in self._engine.latest_files(MOST_TRANSFERS):
            if now - files.heard_at < KEPT:
                hopeful = files.heard_at - self._missed_at > _DOUBT
                quiet = self._is_quiet(now - files.heard_at)
                yield _describe_files(files, quiet=quiet, hopeful=hopeful)
        for number, stream in self._streams.items():
            if now - stream.heard_at < KEPT:
                yield _describe_stream(number, stream, quiet=now - stream.heard_at > STALE)

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        running = [transfer for transfer in transfers if transfer.state == "running"]
        doing = self._describe_work(running)
        text = doing or self._source.describe()
        counters = self._engine.counters
        if counters.files_delivered:
            text += f"; {count_of(counters.files_delivered, 'file')} delivered so far"
        identity = self._engine.identity
        name = os.fsdecode(identity.name) if identity else self._settings.name
        mended = self._meter.mended(counters) if self._meter else None
        return Activity(text, doing is not None, list(self._silence()), name=name, mended=mended)

    def _describe_work(self, running: list[TransferProgress]) -> str | None:
        if len(running) > 1:
            return f"receiving {len(running)} transfers"
        if running and running[0].files is not None and running[0].size_bytes is not None:
            files, size = running[0].files, running[0].size_bytes
            verb = "delivering" if running[0].done_bytes == size else "receiving"
            return f"{verb} {count_of(files, 'file')} of {format_size(size)}"
        if running:
            return "receiving a stream" if running[0].done_bytes else "receiving"
        if self._engine.contents.any_rebuilding():
            return "rebuilding what the link lost"
        if self._pipeline.sink.backlog:
            return "writing what has arrived, or running --exec for it"
        return None

    def _silence(self) -> Iterator[Problem]:
        if text := self._source.describe_silence():
            stalled = self._engine.waiting
            yield Problem("transfer_stalled" if stalled else "nothing_heard", text, grave=stalled)

    def _is_quiet(self, silence: float) -> bool:
        return silence > STALE and silence > self._engine.patience(STALE)

    def _follow_stream(self, event: events.Event) -> None:
        if isinstance(event, events.StreamData | events.StreamGap | events.StreamEnded):
            now = self._source.now()
            if (stream := self._streams.get(event.transfer)) is None:
                stream = self._streams[event.transfer] = _Stream(now)
            stream.heard_at = now
            if isinstance(event, events.StreamData):
                stream.size += len(event.pieces.data)
            elif isinstance(event, events.StreamGap):
                stream.flawed = True
            else:
                stream.ended = True
                stream.flawed |= not event.whole


def _describe_stream(number: int, stream: _Stream, *, quiet: bool) -> TransferProgress:
    state: TransferState = "waiting" if quiet else "running"
    if stream.ended:
        state = "failed" if stream.flawed else "done"
    return TransferProgress(f"{number:08x}", state, None, None, None, stream.size)


def _describe_files(files: TransferStatus, *, quiet: bool, hopeful: bool) -> TransferProgress:
    state: TransferState = "running"
    if files.failed:
        state = "failed"
    elif files.finished:
        state = "done"
    elif quiet and not files.busy:
        state = "waiting"
    if (notice := files.notice) is None:
        return TransferProgress(f"{files.transfer:08x}", state, None, None, None, 0)
    label = "..." * (len(notice.label) == MAX_LABEL) + os.fsdecode(notice.label)
    name = None if is_round(notice.content) else label
    done = notice.size
    if not (files.delivered or files.done == files.total):
        share = files.progress if hopeful else files.done / notice.total
        done = int(min(share, _NEARLY) * notice.size)
    return TransferProgress(f"{files.transfer:08x}", state, name, notice.files, notice.size, done)
