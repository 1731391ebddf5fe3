"""Which sender daemon some settings call for."""

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.confirming_queue import ConfirmingQueueDaemon
from fecd.daemons.send.daemon import SendDaemon
from fecd.daemons.send.files import FileSendDaemon
from fecd.daemons.send.one_way_queue import OneWayQueueDaemon
from fecd.daemons.send.stream import DatagramSendDaemon, PipeSendDaemon
from fecd.daemons.settings import SendSettings


def sender_for(
    settings: SendSettings, console: Console, environment: Environment = REAL
) -> SendDaemon:
    if settings.stream:
        return (PipeSendDaemon if settings.stream == "-" else DatagramSendDaemon)(
            settings, console, environment
        )
    if settings.queues:
        kind = ConfirmingQueueDaemon if settings.feedback else OneWayQueueDaemon
        return kind(settings, console, environment)
    return FileSendDaemon(settings, console, environment)
