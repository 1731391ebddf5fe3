"""`fecd receive --capture`: how it starts, and what it asks of the operator."""

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.receive.capture_listener import CaptureListener
from fecd.daemons.receive.daemon import ReceiveDaemon
from fecd.daemons.receive.dispatcher import Pipeline
from fecd.daemons.receive.intake import Intake
from fecd.daemons.settings import ReceiveSettings
from fecd.net import sockets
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
_TELLING_LOSS = 100
"""Packets lost by radio without a single damaged one, which is hardly chance."""


class CaptureDaemon(ReceiveDaemon):
    """A receiver whose packets come out of raw frames."""

    def __init__(
        self, settings: ReceiveSettings, console: Console, environment: Environment = REAL
    ) -> None:
        check_permission()
        super().__init__(settings, console, environment)
        self._interface = settings.interface or settings.listen.zone or ""
        self._suspects_monitor = True

    def kernels(self) -> list[str]:
        return [*super().kernels(), "capture"]

    def bind(self) -> None:
        sockets.interface_index(self._out_interface)
        at, source = self._settings.listen, self._settings.source
        self._capture = CaptureListener(
            at, self._interface, source and source.host, self.network, self.console, self.counters
        )

    def _open_intake(self, pipeline: Pipeline) -> Intake:
        return Intake(self._capture, pipeline, self.console)

    def _announce(self, intake: Intake) -> None:
        at, interface, tap = str(self._settings.listen), self._interface, self._capture.tap
        text = f"capturing frames for {at} on {interface}"
        self.announce_ready(text, self._gauges(intake), listen=at, interface=interface)
        if tap.is_loopback:
            return
        if tap.framing == ETHERNET and (advice := _ADVICE.get(bad_frames(interface))):
            self.console.say(advice.format(interface))
        if self._key is None:
            anyone = f"anyone on the link of {interface}, whatever the firewall says,"
            self.console.say(f"without --key-file, {anyone} can {intake.sink.exposure}")

    def _watch_link(self, intake: Intake) -> None:
        """No call tells whether a monitor has `fcsfail`."""
        super()._watch_link(intake)
        counters, by_radio = self.counters, self._capture.tap.framing.aggregates
        lost = counters.packets_lost - counters.kernel_drops
        if by_radio and self._suspects_monitor and lost >= _TELLING_LOSS:
            self._suspects_monitor = False
            if not (counters.packets_damaged or counters.packets_corrected):
                advice = _MONITOR.format(self._interface)
                self.console.say(f"packets are lost, and none arrives damaged; try: {advice}")

    def _other_cause_of_drops(self) -> str:
        return "other traffic on the interface may count here too"

    def _what_to_check(self) -> str:
        if self._capture.tap.framing.aggregates:
            return "check the sender's --to, the channel, and that the network is not encrypted"
        return f"check the sender's --to, and that {self._interface} is up and on its link"
