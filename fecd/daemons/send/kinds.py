"""The kind of source decides which daemon sends it. To start quickly, no other is imported."""

from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.settings import SendSettings


def sender_for(settings: SendSettings, console: Console, environment: Environment = REAL) -> Daemon:
    if settings.stream is None:
        from fecd.daemons.send.file_daemon import FileSendDaemon

        return FileSendDaemon(settings, console, environment)
    if settings.stream == "-":
        from fecd.daemons.send.streams.pipe_daemon import PipeSendDaemon

        return PipeSendDaemon(settings, console, environment)
    from fecd.daemons.send.streams.datagram_daemon import DatagramSendDaemon

    return DatagramSendDaemon(settings, console, environment)
