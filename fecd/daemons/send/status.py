"""This module reads a sender's state for its status."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from cachetools import FIFOCache

from fecd.daemons.observer import Activity
from fecd.daemons.send.fleet.watch import FleetWatch
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer as OutgoingTransfer
from fecd.daemons.settings import SendSettings
from fecd.engine.send.files.sender import FileSender
from fecd.status.history import Estimates, LinkTotals
from fecd.status.report import TransferProgress, TransferState
from fecd.status.transfer_log import MOST_TRANSFERS
from fecd.text import count_of
from fecd.units import format_size
from fecd.wire.mirror import is_round

_MOST_DESTINATIONS = 2
"""The activity names this many destinations, and only counts more."""


class FileSubject:
    """This describes a sender of files. `queued` counts the files that it is not done with."""

    def __init__(
        self,
        runner: TransferRunner,
        settings: SendSettings,
        queued: Callable[[], int],
        fleet: FleetWatch,
    ) -> None:
        self._fleet = fleet
        self._runner, self._settings, self._queued = runner, settings, queued
        self._ended: FIFOCache[str, TransferProgress] = FIFOCache(MOST_TRANSFERS)
        self._positions: WeakKeyDictionary[FileSender, float] = WeakKeyDictionary()
        """This many bytes of each engine's passes have been counted."""
        self._sent, self._packets = 0.0, 0
        runner.on_end = self._note_end

    def totals(self) -> LinkTotals:
        if engine := self._runner.engine:
            self._count_sent(engine)
        return LinkTotals(good_bytes=self._sent, wire_bytes=self._runner.uplink.counters.wire_bytes)

    def _count_sent(self, engine: FileSender) -> None:
        """Goes by the progress, since `source_bytes` leaps by a window of many megabytes."""
        uplink, counted = self._runner.uplink, self._positions.get(engine, 0)
        packets = uplink.counters.source_packets + uplink.counters.repair_packets
        carried = (packets - self._packets) * engine.coding.payload
        position = max((engine.passes_done + _share_of_pass(engine)) * engine.totals[1], counted)
        if engine.on_request or (self._repairs(engine) and position == counted):
            self._sent += carried
        elif self._settings.compress:
            self._sent += position - counted
        else:  # A pass also moves on over files that have changed.
            self._sent += min(position - counted, carried)
        self._positions[engine], self._packets = position, packets

    def estimates(self) -> Estimates:
        hosts = self._fleet.hosts() if self._runner.engine else []
        losses = (host.loss for host in hosts if host.loss is not None and host.state != "silent")
        return Estimates(loss=max(losses, default=None))

    def transfers(self) -> Iterator[TransferProgress]:
        kept = any(each.state == "waiting" for each in self._ended.values()) and self._queued()
        yield from (each for each in self._ended.values() if kept or each.state != "waiting")
        if (engine := self._runner.engine) and engine.totals[0]:
            held_up = engine.idle or engine.pausing or engine.held_back
            yield self._describe(engine, "waiting" if held_up else "running")

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        engine, queued = self._runner.engine, self._queued()
        if engine:
            text = self._describe_work(engine)
        elif self._settings.watch:
            text = f"watching for files to send to {_places(self._runner.uplink)}"
        else:
            text = "waiting to send again" if queued else "reading the sources"
        text += f"; {count_of(queued, 'file')} in the queue" if queued else ""
        working = bool(engine or queued or not self._settings.watch)
        return Activity(text, working, self._fleet.problems(), self._fleet.hosts())

    def _describe_work(self, engine: FileSender) -> str:
        if engine.pausing:
            return "waiting out --outage before the last pass"
        if engine.held_back:
            return "waiting for a receiver's output to take more"
        if engine.poller and engine.idle:
            return "waiting for receivers to confirm"
        if self._repairs(engine):
            return "sending what receivers still lack"
        files, size = engine.totals
        text = f"sending {count_of(files, 'file')} of {format_size(size)}"
        text += f" to {_places(self._runner.uplink)}"
        repeats = engine.passes_done and engine.has_packets_left
        return f"{text}, pass {engine.passes_done + 1}" if repeats else text

    def _repairs(self, engine: FileSender) -> bool:
        return bool(engine.poller and engine.passes_done and not self._settings.loop)

    def _describe(self, engine: FileSender, state: TransferState) -> TransferProgress:
        layout, (files, size) = engine.content.layout, engine.totals
        in_a_pass = not engine.passes_done or (engine.sending and not self._repairs(engine))
        share = _share_of_pass(engine) if in_a_pass else 1.0
        generation = min(int(share * layout.generations), layout.generations - 1)
        label = layout.label(layout.part_of(generation))
        name = None if is_round(engine.content.id) else os.fsdecode(label)
        return TransferProgress(
            f"{engine.identity.transfer:08x}", state, name, files, size, math.floor(share * size)
        )

    def _note_end(self, transfer: OutgoingTransfer) -> None:
        engine = transfer.engine
        self._count_sent(engine)
        if engine.poller:
            whole = engine.poller.succeeded
        else:
            whole = transfer.missed.passes_out(engine.passes_done) > 0 and not engine.withdrawn
        # A queue keeps what is not through, and a carousel moves on to its next version.
        ended = self._describe(engine, "waiting" if transfer.is_shipment else "failed")
        self._ended.pop(ended.id, None)
        if whole and ended.files:
            self._ended[ended.id] = replace(ended, state="done", done_bytes=ended.size_bytes or 0)
        elif ended.files and not self._settings.loop:
            self._ended[ended.id] = ended


class StreamSubject:
    """This describes a sender of standard input or of datagrams, which `source` names."""

    def __init__(self, uplink: Uplink, source: str) -> None:
        self._uplink, self._source = uplink, source

    def totals(self) -> LinkTotals:
        counters = self._uplink.counters
        return LinkTotals(good_bytes=counters.source_bytes, wire_bytes=counters.wire_bytes)

    def estimates(self) -> Estimates:
        return Estimates()

    def transfers(self) -> Iterator[TransferProgress]:
        if size := self._uplink.counters.source_bytes:
            yield TransferProgress("stream", "running", None, None, None, size)

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        if flowing:
            return Activity(f"sending {self._source} to {_places(self._uplink)}", working=True)
        return Activity(f"waiting for {self._source}", working=False)


def _share_of_pass(engine: FileSender) -> float:
    if engine.sending:
        return engine.progress
    return 0.0 if engine.passes_done else engine.frontier / engine.content.layout.generations


def _places(uplink: Uplink) -> str:
    places = [str(each.to) for each in uplink.destinations]
    many = len(places) > _MOST_DESTINATIONS
    return f"{len(places)} destinations" if many else " and ".join(places)
