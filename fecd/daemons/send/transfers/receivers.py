"""A sender with feedback sets the terms of its polls here, and announces their results."""

from collections.abc import Collection

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.fleet.view import some_of
from fecd.daemons.send.fleet.watch import FleetWatch
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.adaptation import Adaptation
from fecd.engine.feedback.audience import Audience, Member
from fecd.engine.feedback.poller import PollSettings
from fecd.engine.feedback.roster import RosterEntry
from fecd.engine.feedback.slow_receivers import SlowReceivers
from fecd.links.kiss import TURN_SPACING
from fecd.units import format_rate, format_size


class Receivers:
    """This says how receivers are polled, and tells the user how each of them has fared."""

    def __init__(
        self, daemon: Daemon, uplink: Uplink, fleet: FleetWatch, settings: SendSettings
    ) -> None:
        self.fleet = fleet
        self.roster = fleet.roster
        self._uplink = uplink
        self._console = daemon.console
        self._limits = daemon.environment.sending
        self._number = settings.receivers
        without_turn = TURN_SPACING if settings.link and settings.link.kiss else 0
        self.patience = settings.patience + (settings.outage or 0) + without_turn
        """A silent receiver is waited for this many seconds."""
        self._on_line = settings.link is not None
        self._adapts_first = settings.redundancy is None
        self._surplus_risk = "is removed" if settings.remove_sent else "counts as delivered"
        self._most_answered = 0
        self.confirmed: list[str] = []
        """These receivers confirmed the latest transfer."""
        self.unconfirmed: list[str] = []
        """These receivers did not confirm it, though they answered or are expected."""
        self._min_rate = settings.min_rate or 0.0
        self._slow: SlowReceivers | None = None

    @property
    def expected(self) -> int | None:
        """Returns how many hosts must confirm, if `--expect` or `--receivers` says."""
        return len(self.roster.expected) or self._number

    @property
    def set_aside(self) -> int:
        """Returns how many receivers are known to be slower than `--min-rate`."""
        return self._slow.named if self._slow else 0

    def change_min_rate(self, min_rate: float | None) -> None:
        """A new value applies at once. To have one, or none, applies from the next transfer on."""
        if min_rate is None:
            self._slow = None
        elif self._slow is not None and min_rate != self._min_rate:
            self._slow.change_min_rate(min_rate)
        self._min_rate = min_rate or 0.0

    def poll_settings(self) -> PollSettings:
        uplink = self._uplink
        frame_bits = 8 * uplink.pacing.on_wire(uplink.coding.wire_size)
        if self._min_rate and self._slow is None:
            adaptation = Adaptation(uplink.pacing.rate, frame_bits, adapt_first=self._adapts_first)
            self._slow = SlowReceivers(self._min_rate, frame_bits, adaptation, self._announce_pace)
        return PollSettings(
            expected=self.expected,
            patience=self.patience,
            cap=uplink.pacing.rate,
            frame_bits=frame_bits,
            adapt_first=self._adapts_first,
            poll_interval=self._limits.poll_interval,
            quickest_polls=self._limits.quickest_polls,
            slow=self._slow,
            roster=self.roster,
            on_line=self._on_line,
        )

    def begin_offer(self, loads: Collection[int], transfer: Transfer) -> None:
        """Tells the roster which of its loads a transfer is about to poll for."""
        generations = transfer.content.layout.generations
        self.roster.begin_offer(loads, generations, transfer.engine.coding.payload)

    def _announce_pace(self, raw_name: bytes, slow: bool) -> None:
        if not self._min_rate:  # A reload has removed it during this transfer.
            return
        name, rate = raw_name.decode(errors="replace"), format_rate(self._min_rate)
        if slow:
            text = f"{name} cannot take --min-rate {rate}, and is served after the others"
        else:
            text = f"{name} takes --min-rate {rate} again"
        self._console.event("pace", text, name=name, slow=slow)

    def record(self, audience: Audience) -> None:
        """Keeps a transfer's result for the summary."""
        self.confirmed, self.unconfirmed = [], []
        for member in audience.members.values():
            names = self.confirmed if member.done else self.unconfirmed
            names.append(member.name.decode(errors="replace"))
        members = {receiver: member.name for receiver, member in audience.members.items()}
        unheard = set(self.roster.absent_from({**audience.confirmed_before, **members}))
        unheard.difference_update(members.values())
        self.unconfirmed += sorted(name.decode(errors="replace") for name in unheard)

    def warn_of_surplus(self, answered: int) -> None:
        if self._number and answered > max(self._number, self._most_answered):
            self._most_answered = answered
            text = (
                f"{answered} receivers have answered, but --receivers is {self._number}: a file "
                f"{self._surplus_risk} while one of them may still lack it"
            )
            self._console.warn("surplus", text, varies=True)

    def announce(self, receiver: bytes, member: Member) -> None:
        name, entry = member.name.decode(errors="replace"), self.roster.entries.get(receiver)
        behind = self.roster.behind(entry) if entry else 0
        lacks = f", and still lacks {format_size(behind)}" if behind else ""
        if member.done:
            verdict = self._describe_confirmation(member, entry, lacks)
        elif member.declined:
            verdict = "left files out, by its --only"
        elif member.failed:
            verdict = f"did not finish{lacks}"
            self._uplink.counters.receivers_failed += 1
            self.roster.note_failure(receiver)
        else:
            verdict = f"did not confirm{lacks}"
        text = f"{name} {verdict}"
        self._console.event(
            "receiver", text, name=name, finished=member.done, declined=member.declined
        )

    def _describe_confirmation(self, member: Member, entry: RosterEntry | None, lacks: str) -> str:
        roster = self.roster
        if roster.expected and member.name not in roster.expected:
            return "has confirmed, which does not count, since --expect does not name it"
        if lacks:
            what = "some files" if entry and entry.confirmed.files else "no file yet"
            return f"has confirmed {what}{lacks}"
        return (
            "confirmed, and has since fallen silent" if entry and entry.silent else "has everything"
        )

    def describe_shortfall(self, audience: Audience, wanted: int, *, answered: bool) -> str:
        """Says how many have confirmed, and who has not. If nobody has `answered`, it says why."""
        roster, (confirmed, declined) = self.roster, audience.verdicts()
        count = len(confirmed)
        if roster.expected:
            wanted = len(roster.expected)
            count = wanted - len(roster.absent_from(confirmed))
        clauses = [f"{count} of {wanted} receivers confirmed"] if wanted else []
        clauses += self.fleet.view.who_lacks(confirmed.keys() | declined.keys())
        if declined and not (roster.expected and count):
            clauses.append(f"--only leaves files out at {some_of(list(declined.values()))}")
        if not answered:
            clauses.append(self.fleet.nobody_answered())
        elif self._number and (unknown := wanted - len(roster.entries)) > 0:
            clauses.append(f"{unknown} never answered, and only --expect could name them")
        return "; ".join(clauses)
