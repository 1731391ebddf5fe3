"""The usual inlet of a live source is a UDP socket."""

import socket

from fecd.daemons.daemon import Daemon
from fecd.daemons.listener import Listener
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.intake import Intake
from fecd.daemons.settings import ReceiveSettings

_MOST_INTERFACES = 4
"""The advice names this many other interfaces, since a host of containers has hundreds."""


class UdpInlet:
    """This inlet listens at the address of `--listen`."""

    _listener: Listener

    def __init__(self, daemon: Daemon, settings: ReceiveSettings) -> None:
        self._daemon = daemon
        self._settings = settings

    def open(self) -> None:
        settings = self._settings
        self._listener = Listener(
            settings.address,
            self._daemon.network,
            self._daemon.console,
            settings.interface,
            settings.source.host if settings.source else None,
            checksum=not settings.no_udp_checksum,
        )

    async def prepare(self) -> None:
        """A socket opens at once."""

    def describe(self) -> str:
        at, interface = self._listener.socket.address, self._listener.interface
        return f"listening at {at}" + (f" on {interface}" if interface else "")

    def start(self, pipeline: Pipeline) -> Intake:
        self._announce(pipeline)
        return Intake(self._listener, pipeline, self._daemon.environment, self._advice_on_drops())

    def _announce(self, pipeline: Pipeline) -> None:
        at, interface = self._listener.socket.address, self._listener.interface
        text = self.describe()
        self._daemon.announce_ready(text, pipeline.gauges(), listen=str(at), interface=interface)
        settings = self._settings
        is_local = settings.address.is_loopback or interface == "lo"
        if not (settings.key_file or settings.trust or is_local):
            exposure = f"anyone who can reach {at} can {pipeline.sink.exposure}"
            self._daemon.console.say(f"without --key-file, {exposure}")

    def look_around(self) -> None:
        """A socket has no trouble that the intake does not see for itself."""

    def _advice_on_drops(self) -> str:
        if self._settings.no_udp_checksum:
            return "frames whose UDP header was damaged count here too"
        return "on a link that damages frames, use --capture or --no-udp-checksum"

    async def take_leave(self) -> None:
        """A sender does not notice that a socket has closed."""

    def describe_silence(self, seconds: float, advice: str | None) -> str:
        at = self._listener.socket.address
        return f"nothing heard at {at} for {seconds:.0f} s; {advice or self._advice_on_silence()}"

    def _advice_on_silence(self) -> str:
        listen, interface = self._settings.address, self._listener.interface
        advice = "check the sender's --to and the firewall"
        if listen.is_multicast:
            advice = "check --interface on both ends, the sender's --ttl and --to, and the firewall"
        elif interface:
            advice = "check --interface, the sender's --to and the firewall"
        if interface is None:
            return advice
        others = [name for _, name in socket.if_nameindex() if name not in (interface, "lo")]
        unheard = ", ".join(others[:_MOST_INTERFACES]) + ", ..." * (len(others) > _MOST_INTERFACES)
        return f"{advice}; only {interface} is listened on" + f", and not {unheard}" * bool(others)
