"""This module chooses what gives way when the memory for decoding runs out."""

import math
from collections.abc import Callable
from operator import itemgetter

from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.memory import MemoryAccount
from fecd.engine.receive.options import STALE
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.engine.receive.transfer import IncomingTransfer


def evict(
    transfers: TransferTable,
    counters: ReceiveCounters,
    account: MemoryAccount,
    enough: Callable[[], bool],
    now: float,
) -> None:
    """Frees spare buffers, then wasteful transfers, then the emptiest idle generations.

    The `account` is the one that asks for memory. A generation that is still filling never gives
    way to another, or neither would finish.
    """
    asker = next((transfer for transfer in transfers if transfer.memory is account), None)
    holders = [transfer for transfer in transfers if transfer.memory.held]
    for holder in holders:
        holder.trim()
    wasteful = [t for t in holders if not transfers.protects(t) and _expendable(t, asker, now)]
    for holder in sorted(wasteful, key=lambda t: (t.established, t.proven, t.fill)):
        if enough():
            return
        counters.generations_evicted += len(list(holder.evictable(math.inf)))
        transfers.forget(holder, now)
    idle = [(fill, number, t) for t in holders for number, fill in t.evictable(now)]
    for _, number, holder in sorted(idle, key=itemgetter(0)):
        if enough():
            return
        counters.generations_evicted += 1
        counters.repairs_skipped += number in holder.decoding.due
        holder.evict(number)


def _expendable(holder: IncomingTransfer, asker: IncomingTransfer | None, now: float) -> bool:
    """Says whether a transfer may be forgotten.

    Every interleaved transfer is wasteful at its start, so that alone is not enough.
    """
    if holder is asker or not holder.wasteful:
        return False
    if not holder.established or now - holder.heard_at > STALE:
        return True
    return asker is not None and asker.established and not asker.wasteful
