"""The plain schedule sends all its files in one transfer."""

import os

from fecd.counting import Gauge
from fecd.daemons.send.schedules.tally import ConfirmationTally
from fecd.daemons.send.sources.scanner import SourceScanner
from fecd.daemons.send.transfers.failures import Failure
from fecd.daemons.send.transfers.parts import SenderParts
from fecd.storage.source.scan import Item
from fecd.wire.control import SeriesInfo


class PlainSchedule:
    def __init__(
        self, parts: SenderParts, scanner: SourceScanner, tally: ConfirmationTally | None
    ) -> None:
        self._parts = parts
        self._scanner = scanner
        self._tally = tally
        self._series = int.from_bytes(os.urandom(8))

    def gauges(self) -> list[Gauge]:
        return []

    async def run(self) -> None:
        parts = self._parts
        if not parts.daemon.stopping.is_set():
            if items := await self._scanner.scan():
                await self._send(items)
            else:
                parts.daemon.console.say("there is nothing to send")
        if not (parts.uplink.counters.passes or parts.receivers.confirmed):
            parts.failures.add(Failure.NOTHING_SENT)
        record_failures(parts, self._tally, unreadable=self._scanner.failed)

    async def _send(self, items: list[Item]) -> None:
        parts, tally = self._parts, self._tally
        poller = tally.new_poller() if tally else None
        if (transfer := await parts.runner.prepare(items, 1, self._series_info, poller)) is None:
            return
        await parts.runner.run(transfer, on_answer=tally.handle_answer if tally else None)
        stopped = parts.daemon.stopping.is_set()
        if not stopped and transfer.missed.too_few_out(transfer.engine.passes_done):
            parts.failures.add(Failure.MISSED_DATA)
        if tally:
            tally.conclude(transfer)

    def _series_info(self, number: int, repeats: bool) -> SeriesInfo | None:
        return SeriesInfo(self._series, number, repeats) if repeats else None


def record_failures(
    parts: SenderParts, tally: ConfirmationTally | None, *, unreadable: bool
) -> None:
    """Records the failures that show at the end of a run without a queue."""
    if unreadable:
        parts.failures.add(Failure.UNREADABLE)
    if tally and tally.fell_short:
        parts.failures.add(Failure.UNCONFIRMED)
    if parts.receivers.confirmed:  # A confirmation outweighs what this host saw of its packets.
        return
    if parts.uplink.missed_data:
        parts.failures.add(Failure.MISSED_DATA)
    if parts.uplink.starved_by_firewall:
        parts.failures.add(Failure.FIREWALL)
