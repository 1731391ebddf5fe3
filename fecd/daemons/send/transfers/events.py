"""A sender tells the user what becomes of each file, and counts it."""

import os
from collections.abc import Iterable

from fecd.daemons.console import Console, file_json
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.daemons.settings import SendSettings
from fecd.engine.send.counters import SendCounters
from fecd.paths import absolute
from fecd.storage.fs.version import CHANGED
from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType


class FileEvents:
    """Each method announces one thing that can happen to files."""

    def __init__(self, console: Console, counters: SendCounters, settings: SendSettings) -> None:
        self._console = console
        self._counters = counters
        self._names_each_file = settings.watch
        self._names_transfers = settings.queues and not settings.feedback
        self._carousel = settings.loop
        self.undelivered = False
        """This is True once a file has changed, vanished or failed while it was being sent."""
        self.cut_short = False
        """This is True once a signal has ended a transfer before each file was sent once."""

    def sent(self, transfer: Transfer, frontier: int) -> None:
        """Announces the files, not yet announced, of the parts that lie below this generation."""
        layout, void = transfer.content.layout, transfer.content.void
        where = f" in transfer {transfer.number}" if self._names_transfers else ""
        for part in layout.parts[transfer.parts_announced :]:
            if part.generations.stop > frontier:
                break
            members = layout.members[transfer.parts_announced]
            items = [transfer.items[member] for member in members if member not in void]
            self._counters.files_sent += self._announce(
                "file", "sent", where, items, transfer.number
            )
            transfer.parts_announced += 1

    def confirmed(self, items: Iterable[Item], number: int) -> None:
        files = self._announce("confirmed", "confirmed", "", items, number)
        self._counters.files_confirmed += files

    def voided(self, item: Item, why: str) -> None:
        """Announces a file that failed its first reading, so that its transfer goes without it."""
        if why != CHANGED:
            self._fail(item.entry.name, why)
        elif os.path.lexists(item.path):
            self._change(item.entry.name, why)
        else:
            gone = "it was removed while it was being sent"
            self._change(item.entry.name, gone, "goes on without it")

    def withdrawn(self, transfer: Transfer) -> None:
        """Announces the parts that have changed since they were first sent."""
        for part in transfer.engine.withdrawn - transfer.withdrawals_announced:
            transfer.withdrawals_announced.add(part)
            self._change(transfer.label(part), "it or a file sent with it has changed")

    def stopped(self, transfer: Transfer) -> None:
        """Says what a signal has kept from being sent, if anything."""
        engine, layout = transfer.engine, transfer.content.layout
        if self._carousel or not engine.has_packets_left:
            return
        if engine.frontier < layout.generations:
            self.cut_short |= engine.cut_short
            label = transfer.label(layout.part_of(engine.frontier))
            self._console.say(f"stopped before all packets of {os.fsdecode(label)} were sent")
        elif transfer.plan.seconds:
            self._console.say("stopped before all the packets that cover an outage were sent")

    def _announce(
        self, event: str, verb: str, where: str, items: Iterable[Item], number: int
    ) -> int:
        """Writes an event for each item that is a file, and returns how many of them are."""
        file = EntryType.FILE
        files = [item for item in items if item.entry.type == file]
        texts = (f"{verb} {os.fsdecode(item.entry.name)}{where}" for item in files)
        fields = (
            f'{file_json(path, entry.name, entry.size)}, "transfer": {number}'
            for path, (_, entry, _) in zip(absolute(i.path for i in files), files, strict=True)
        )
        self._console.events(event, texts if self._names_each_file else (), fields)
        return len(files)

    def _change(self, name: bytes, why: str, then: str = "will take the new version") -> None:
        if self._carousel:
            self._console.say(f"{os.fsdecode(name)}: {why}; the carousel {then}")
        else:
            self._fail(name, why)

    def _fail(self, name: bytes, why: str) -> None:
        self._counters.files_failed += 1
        self.undelivered = True
        text = f"{os.fsdecode(name)}: {why}; this version is not delivered"
        self._console.say(text)
        self._console.note("file", text)
