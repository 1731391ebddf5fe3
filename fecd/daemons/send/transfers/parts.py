"""The daemon hands every schedule the same parts to work with."""

from dataclasses import dataclass

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.transfers.events import FileEvents
from fecd.daemons.send.transfers.failures import FailureLog
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner


@dataclass(frozen=True)
class SenderParts:
    daemon: Daemon
    """The daemon offers its console and its environment, and says when to stop."""
    uplink: Uplink
    runner: TransferRunner
    events: FileEvents
    receivers: Receivers
    failures: FailureLog
