"""These faults are planted in the sender of files, and the simulation must catch each."""

from typing import Any

from checks.faults.drop_box import DropBoxScenario
from checks.faults.pipe import PipeScenario
from checks.faults.planted.fault import Fault
from checks.faults.rules import BYTES, CLAIMS, DESTRUCTION, FALSE_ALARM
from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.daemons.send.queue.shipments import ShipmentQueue
from fecd.daemons.send.schedules.confirming import ConfirmingSchedule
from fecd.engine.send.files import layout
from fecd.storage.source.queue import ShipmentStage


def _count_stored_confirmations(schedule: ConfirmingSchedule, *arguments: Any) -> None:
    _START(schedule, *arguments)
    for shipment in schedule.queue.state.shipments.values():
        schedule._progress[shipment].confirmed.update(shipment.confirmed)


def _save_after_removals(queue: ShipmentQueue) -> bool:
    stages = {each.stage for each in queue.state.shipments.values()}
    return ShipmentStage.REMOVING in stages or _SAVE(queue)


_START = ConfirmingSchedule.__init__
_SAVE = ShipmentQueue.save

FAULTS = {
    "small files come out first": Fault(
        {BYTES, CLAIMS}, 5, [(layout, "_with_order_bits", list)], PipeScenario
    ),
    "refused packets count as sent": Fault(
        {DESTRUCTION},
        761,
        [(MissedPackets, "passes_out", lambda _, passes: passes)],
        DropBoxScenario,
    ),
    "a retired host's confirmation counts": Fault(
        {DESTRUCTION, CLAIMS},
        5821,
        [(ConfirmingSchedule, "__init__", _count_stored_confirmations)],
        DropBoxScenario,
    ),
    "files are removed before the state is saved": Fault(
        {FALSE_ALARM, CLAIMS}, 281, [(ShipmentQueue, "save", _save_after_removals)], DropBoxScenario
    ),
}
