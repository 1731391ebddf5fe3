"""A sender with feedback keeps here what it knows of its receivers between transfers."""

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Member, Poller, PollSettings


class Receivers:
    """This says how receivers are polled, and tells the user how each of them has fared."""

    def __init__(self, daemon: Daemon, uplink: Uplink, settings: SendSettings) -> None:
        self._uplink = uplink
        self._console = daemon.console
        self._limits = daemon.environment.sending
        self.expected = settings.receivers
        self.patience = settings.patience + (settings.outage or 0)
        """A silent receiver is waited for this many seconds."""
        self._adapts_first = settings.redundancy is None
        self._surplus_risk = "is removed" if settings.remove_sent else "counts as delivered"
        self._most_answered = 0
        self.confirmed: list[str] = []
        """These receivers confirmed the latest transfer."""
        self.unconfirmed: list[str] = []
        """These receivers answered during the latest transfer, and did not confirm it."""

    def poll_settings(self) -> PollSettings:
        uplink = self._uplink
        return PollSettings(
            expected=self.expected,
            patience=self.patience,
            cap=uplink.pacing.rate,
            frame_bits=8 * (uplink.coding.wire_size + uplink.pacing.overhead),
            adapt_first=self._adapts_first,
            poll_interval=self._limits.poll_interval,
            quickest_polls=self._limits.quickest_polls,
        )

    def record(self, poller: Poller, answered: int) -> None:
        """Keeps a transfer's result for the summary. Warns if too many receivers have answered."""
        self.confirmed, self.unconfirmed = [], []
        for member in poller.members.values():
            names = self.confirmed if member.done else self.unconfirmed
            names.append(member.name.decode(errors="replace"))
        if self.expected and answered > max(self.expected, self._most_answered):
            self._most_answered = answered
            text = (
                f"{answered} receivers have answered, but --receivers is {self.expected}: a file "
                f"{self._surplus_risk} while one of them may still lack it"
            )
            self._console.warn("surplus", text, varies=True)

    def announce(self, member: Member) -> None:
        name = member.name.decode(errors="replace")
        if member.done:
            verdict = "has everything"
        elif member.declined:
            verdict = "left files out, by its --only"
        elif member.failed:
            verdict = "did not finish"
            self._uplink.counters.receivers_failed += 1
        else:
            verdict = "did not confirm"
        text = f"{name} {verdict}"
        self._console.event(
            "receiver", text, name=name, finished=member.done, declined=member.declined
        )

    @property
    def nobody_answered(self) -> str:
        key = " and this key" if self._uplink.key else ""
        return f"no receiver answered; do they have --feedback{key}?"
