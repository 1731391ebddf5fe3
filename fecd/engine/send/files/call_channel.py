"""Puts roll calls into packets, and takes the answers out of what comes back.

To a receiver the calls look like a transfer of their own that has nothing but series infos, as a
watcher's signs of life do.
"""

import math

import numpy as np

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.sender import NOTICE_SHARE
from fecd.kernels.batch import Batch
from fecd.wire.control import (
    SERIES_INFO_SIZE,
    Report,
    SeriesInfo,
    draft_control,
    open_reports,
    report_context,
)
from fecd.wire.fragments import FragmentJoiner, split
from fecd.wire.header import AT_TRANSFER
from fecd.wire.inner import protect
from fecd.wire.packets import finish
from fecd.wire.roll_call import CALL_SIZE, RollCall
from fecd.wire.shipment import RECEIVER_ID_SIZE

_TRANSFER_BYTES = AT_TRANSFER + np.arange(4)


class CallChannel:
    def __init__(self, identity: TransferIdentity, coding: Coding, counters: SendCounters) -> None:
        self.identity = identity
        self._sealer = sealer = identity.sealer()
        self._coding = coding
        self._fragments = FragmentJoiner()
        self._counters = counters
        spare = coding.message_room(sealer) - SERIES_INFO_SIZE
        self.room = (spare - CALL_SIZE) // RECEIVER_ID_SIZE
        """A call has room for this many ids."""
        self.paid_until = -math.inf
        """A further call before this time would take too much of a slow link."""

    def pack(self, call: RollCall, number: int, pacing: Pacing, now: float) -> Batch:
        """Returns the packets of a call, and counts them as sent. Use each number only once."""
        transfer, key = self.identity.transfer, self.identity.signing_key
        message, coding = SeriesInfo(0, 0, call=call), self._coding
        draft = draft_control(
            self._sealer, transfer, number, message, signing_key=key, report_size=coding.ceiling
        )
        batch = finish(split(draft, coding.control_size), 0)
        batch = protect(batch, coding.inner) if coding.inner else batch
        size = sum(map(pacing.on_wire, batch.sizes.tolist()))
        self._counters.notices += 1
        self._counters.wire_bytes += size
        self.paid_until = max(self.paid_until, now) + 8 * size / (pacing.rate * NOTICE_SHARE)
        return batch

    def sort_out(self, batch: Batch) -> tuple[list[Report], Batch]:
        """Returns the genuine answers to calls, and the packets that are not meant as such."""
        transfer = self.identity.transfer
        field = batch.data.take(batch.starts[:, None] + _TRANSFER_BYTES, mode="clip")
        ours = field.view("<u4")[:, 0] == transfer
        if not ours.any():
            return [], batch
        context = report_context(transfer, self._sealer.session)
        answers = open_reports(batch.select(ours), self.identity.key, context, self._fragments)
        return list(answers), batch.select(~ours)
