"""Faults to plant in the receiver of streams."""

from checks.faults.planted.fault import Fault
from checks.faults.rules import FALSE_ALARM, SILENT_LOSS
from checks.faults.streams import ByteScenario
from fecd.engine.receive.streams.generations import IncomingStream
from fecd.engine.receive.streams.holes import Holes
from fecd.engine.receive.streams.reassembly import ByteReassembly, Reassembly


def _close_for_good(inbound: IncomingStream, number: int, *, given_up: bool = False) -> None:
    _CLOSE(inbound, number)


_CLOSE = IncomingStream._close

FAULTS = {
    "a stream's first packet is not waited for": Fault(
        {SILENT_LOSS}, 256, [(Holes, "reach_back", lambda *_: None)], ByteScenario
    ),
    "a stream's latest loss goes unseen": Fault(
        {SILENT_LOSS},
        46,
        [(ByteReassembly, "handle_notice", Reassembly.handle_notice)],
        ByteScenario,
    ),
    "a held link makes a gap": Fault(
        {SILENT_LOSS, FALSE_ALARM},
        636,
        [
            (IncomingStream, "_last_sign", lambda _, now: now),
            (IncomingStream, "_close", _close_for_good),
        ],
        ByteScenario,
    ),
}
