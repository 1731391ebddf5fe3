"""This module has the runner send a mirror's rounds."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial

from fecd.daemons.send.background import in_thread
from fecd.daemons.send.mirror.follower import Follower
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.engine.feedback.poller import Poller
from fecd.errors import FecdError
from fecd.mirror.sending.packing import Packer, RoundLoad
from fecd.text import reason
from fecd.wire.manifest import EntryType
from fecd.wire.mirror import round_id

_RETRY = 1.0
"""A watcher that could not prepare a round waits this many seconds."""


class Rounds:
    def __init__(self, runner: TransferRunner, follower: Follower) -> None:
        self._runner, self._follower = runner, follower
        self._numbers = itertools.count(1)
        self.packer = Packer(runner.daemon.stopping.is_set)
        self.left_out: list[bytes] = []
        """The latest round went without these files, since they had changed."""

    async def send(
        self,
        edition: bytes,
        pack: Callable[[], RoundLoad],
        *,
        enough: Callable[[Transfer], bool] = lambda _: False,
        poller: Poller | None = None,
        passes: float | None = None,
    ) -> Transfer | None:
        """Returns None if the round could not begin, or the sender was told to stop."""
        runner = self._runner
        try:
            load = await in_thread(runner.daemon.environment.threads, pack)
        except OSError as error:
            text = f"cannot use a temporary file: {reason(error)}; set TMPDIR"
            if not self._follower.follows:
                raise FecdError(text) from None
            runner.daemon.console.warn("temporary", text)
            await runner.daemon.pause(_RETRY)
            return None
        self.left_out = load.doubted
        with contextlib.closing(load):
            transfer = await runner.prepare(
                load.parcels,
                next(self._numbers),
                lambda *_: None,
                poller,
                on_void=lambda *_: None,
                shipment_id=partial(round_id, edition),
                passes=passes,
            )
            if transfer is not None:
                transfer.items = load.shown
                await runner.run(transfer, partial(_ask, enough, transfer))
                withdrawn = (
                    i for part in transfer.engine.withdrawn for i in transfer.items_in(part)
                )
                items = {*withdrawn, *(load.shown[member] for member in transfer.content.void)}
                self.left_out += [i.entry.name for i in items if i.entry.type == EntryType.FILE]
        self._follower.doubt(self.left_out)
        return transfer


async def _ask(enough: Callable[[Transfer], bool], transfer: Transfer) -> bool:
    return enough(transfer)
