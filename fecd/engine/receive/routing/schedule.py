"""The schedule knows which transfers need ticks, and which of them gets the next search."""

import math

from fecd.engine.receive.transfer import IncomingTransfer, RepairJob

_TRANSFERS_PER_TICK = 32
"""With more transfers awake, ticks come less often, so that they do not crowd out the socket."""


class TransferSchedule:
    """This gives ticks and searches to the transfers that are awake.

    A transfer is awake from its latest input until it says that it needs no more ticks.
    """

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self.deadline = -math.inf
        self._awake: dict[IncomingTransfer, None] = {}
        self._repairing: dict[IncomingTransfer, None] = {}
        """These transfers have searches to run, and the first has waited longest."""

    def wake(self, transfer: IncomingTransfer, now: float) -> None:
        self._awake[transfer] = None
        self.deadline = min(self.deadline, now + self._interval)

    def awake(self) -> list[IncomingTransfer]:
        return list(self._awake)

    def tick(self, transfer: IncomingTransfer, now: float) -> None:
        if not transfer.handle_tick(now):
            self._awake.pop(transfer, None)
        if transfer.decoding.due:
            self._repairing[transfer] = None

    def set_deadline(self, now: float, when_idle: float, *, busy: bool) -> None:
        """Plans the next tick. It comes soon if a transfer is awake, or if the caller is `busy`."""
        self.deadline = now + self._interval if self._awake or busy else when_idle

    @property
    def _interval(self) -> float:
        return self._tick * max(1, len(self._awake) / _TRANSFERS_PER_TICK)

    @property
    def repair_backlog(self) -> int:
        return sum(transfer.decoding.backlog for transfer in [*self._repairing])

    def poll_repair(self) -> RepairJob | None:
        """Returns the next search. Transfers go in rotation, each with its oldest generation."""
        for transfer in list(self._repairing):
            del self._repairing[transfer]
            if transfer.decoding.backlog:
                self._repairing[transfer] = None
            if job := transfer.poll_repair():
                return job
        return None

    def remove(self, transfer: IncomingTransfer) -> None:
        self._repairing.pop(transfer, None)
        self._awake.pop(transfer, None)
