"""Faults to plant in the senders of files."""

from typing import Any

from checks.faults.drop_box import DropBoxScenario
from checks.faults.pipe import PipeScenario
from checks.faults.planted.fault import Fault
from checks.faults.rules import BYTES, CLAIMS, DESTRUCTION, FALSE_ALARM
from fecd.daemons.send.confirming_queue import ConfirmingQueueDaemon
from fecd.daemons.send.omissions import Omissions
from fecd.daemons.send.queue_daemon import QueueDaemon
from fecd.engine.send.files import layout
from fecd.storage.source.queue import Stage


def _count_stored_confirmations(daemon: ConfirmingQueueDaemon, *arguments: Any) -> None:
    _START(daemon, *arguments)
    for shipment in daemon.queue.shipments.values():
        daemon._offers[shipment].confirmed.update(shipment.confirmed)


def _save_after_removals(daemon: QueueDaemon) -> bool:
    stages = {each.stage for each in daemon.queue.shipments.values()}
    return Stage.REMOVING in stages or _SAVE(daemon)


_START = ConfirmingQueueDaemon.__init__
_SAVE = QueueDaemon.save

FAULTS = {
    "small files come out first": Fault(
        {BYTES, CLAIMS}, 5, [(layout, "_with_turns", list)], PipeScenario
    ),
    "refused packets count as sent": Fault(
        {DESTRUCTION}, 761, [(Omissions, "passes_out", lambda _, passes: passes)], DropBoxScenario
    ),
    "a retired host's confirmation counts": Fault(
        {DESTRUCTION, CLAIMS},
        361,
        [(ConfirmingQueueDaemon, "__init__", _count_stored_confirmations)],
        DropBoxScenario,
    ),
    "files are removed before the state is saved": Fault(
        {FALSE_ALARM, CLAIMS}, 281, [(QueueDaemon, "save", _save_after_removals)], DropBoxScenario
    ),
}
