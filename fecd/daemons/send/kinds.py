"""The kind of source decides which daemon sends it."""

from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.file_daemon import FileSendDaemon
from fecd.daemons.send.streams.datagram_daemon import DatagramSendDaemon
from fecd.daemons.send.streams.pipe_daemon import PipeSendDaemon
from fecd.daemons.settings import SendSettings


def sender_for(settings: SendSettings, console: Console, environment: Environment = REAL) -> Daemon:
    if settings.stream is None:
        return FileSendDaemon(settings, console, environment)
    if settings.stream == "-":
        return PipeSendDaemon(settings, console, environment)
    return DatagramSendDaemon(settings, console, environment)
