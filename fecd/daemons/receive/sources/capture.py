"""With `--capture`, a live source takes its packets out of raw frames, damaged ones too."""

from fecd.daemons.daemon import Daemon
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.capture_listener import CaptureListener
from fecd.daemons.receive.sources.intake import Intake
from fecd.daemons.settings import ReceiveSettings
from fecd.net.capture.adapter import BadFrames, bad_frames
from fecd.net.capture.links import ETHERNET
from fecd.net.capture.packet_socket import check_permission

_MONITOR = "iw dev {0} set monitor fcsfail"
_ADVICE = {
    BadFrames.SWITCHED_OFF: "{0} drops damaged frames; to get them: ethtool -K {0} rx-all on",
    BadFrames.UNSUPPORTED: (
        "{0} has no rx-all feature, so if its link checks frames, the damaged ones will not arrive"
    ),
    BadFrames.NEEDS_MONITOR: "{0} passes damaged frames only as a monitor: " + _MONITOR,
}
_ON_DROPS = "other traffic on the interface may count here too"
_TELLING_LOSS = 100
"""If a radio loses this many packets and damages none, its monitor must be dropping those."""


class CaptureInlet:
    """This inlet reads the frames of `--interface`, and advises on how to get the damaged ones."""

    _listener: CaptureListener

    def __init__(self, daemon: Daemon, settings: ReceiveSettings) -> None:
        check_permission()
        self._daemon = daemon
        self._console = daemon.console
        self._settings = settings
        self._interface = settings.interface or settings.address.zone or ""
        self._monitor_judged = False

    def open(self) -> None:
        source = self._settings.source
        self._listener = CaptureListener(
            self._settings.address,
            self._interface,
            source and source.host,
            self._daemon.network,
            self._daemon.counters,
            self._console,
            self._daemon.environment.clock,
        )

    async def prepare(self) -> None:
        """A socket opens at once."""

    def describe(self) -> str:
        return f"capturing frames for {self._settings.address} on {self._interface}"

    def start(self, pipeline: Pipeline) -> Intake:
        self._announce(pipeline)
        return Intake(self._listener, pipeline, self._daemon.environment, _ON_DROPS)

    def _announce(self, pipeline: Pipeline) -> None:
        at, interface, tap = str(self._settings.address), self._interface, self._listener.tap
        text = self.describe()
        self._daemon.announce_ready(text, pipeline.gauges(), listen=at, interface=interface)
        if tap.is_loopback:
            return
        if tap.framing == ETHERNET and (advice := _ADVICE.get(bad_frames(interface))):
            self._console.say(advice.format(interface))
        if not (self._settings.key_file or self._settings.trust):
            anyone = f"anyone on the link of {interface}, whatever the firewall says,"
            self._console.say(f"without --key-file, {anyone} can {pipeline.sink.exposure}")

    def look_around(self) -> None:
        """Judges from the losses whether a monitor has `fcsfail`, since no call tells that."""
        counters, by_radio = self._daemon.counters, self._listener.tap.framing.aggregates
        lost = counters.packets_lost - counters.kernel_drops
        if by_radio and not self._monitor_judged and lost >= _TELLING_LOSS:
            self._monitor_judged = True
            if not (counters.packets_damaged or counters.packets_corrected):
                advice = _MONITOR.format(self._interface)
                self._console.say(f"packets are lost, and none arrives damaged; try: {advice}")

    async def take_leave(self) -> None:
        """A sender does not notice that a socket has closed."""

    def describe_silence(self, seconds: float, advice: str | None) -> str:
        at = self._listener.socket.address
        return f"nothing heard at {at} for {seconds:.0f} s; {advice or self._advice_on_silence()}"

    def _advice_on_silence(self) -> str:
        if self._listener.tap.framing.aggregates:
            return "check the sender's --to, the channel, and that the network is not encrypted"
        return f"check the sender's --to, and that {self._interface} is up and on its link"
