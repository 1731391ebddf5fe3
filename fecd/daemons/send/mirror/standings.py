"""This module tells the roster and the user how each host stands with the version on offer."""

from collections.abc import Sequence

from fecd.daemons.console import Console
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.engine.feedback.holdings import Amount
from fecd.journal import Priority
from fecd.mirror.sending.snapshot import Snapshot
from fecd.mirror.sending.survey import HostSurvey, SurveyedHost
from fecd.wire.control import Report
from fecd.wire.mirror import short


class Standings:
    """This passes each host's word on a version to the roster and the user.

    To the roster each version is one load, which a host has settled while it is level.
    """

    def __init__(
        self,
        receivers: Receivers,
        survey: HostSurvey,
        destinations: Sequence[Destination],
        console: Console,
    ) -> None:
        self._receivers, self._roster = receivers, receivers.roster
        self._survey, self._console = survey, console
        self._destinations = destinations
        self._answered_from: set[Destination] = set()
        self._load = 0
        self._version = ""

    def begin(self, snapshot: Snapshot) -> None:
        self._load += 1
        self._version = short(snapshot.version)
        self._roster.set_loads({self._load: Amount(len(snapshot.files), snapshot.size)})

    def note(self, origin: Destination, report: Report, host: SurveyedHost) -> None:
        """Takes an answer that the survey has accepted, of a host that the roster lists."""
        assert report.standing is not None
        entry, holdings = self._roster.entries[report.receiver], self._roster.holdings
        self._answered_from.add(origin)
        entry.tree_version = short(held) if any(held := report.standing.held) else None
        entry.troubles = {self._load: host.failing} if host.failing else {}
        entry.progress, entry.progress_in = 0, self._load
        if not host.level:
            holdings.unsettle(report.receiver, self._load)
            if host.lacking or entry.tree_version:
                entry.progress = max(holdings.size - host.lacking, 0)
        elif holdings.settle(report.receiver, self._load):
            entry.confirmed = holdings.amount_of(self._load)
            name = host.name.decode(errors="replace")
            text = f"{name} is level with version {self._version}"
            fields = {"finished": True, "declined": False, "version": self._version}
            self._console.event("receiver", text, name=name, **fields)

    @property
    def all_heard(self) -> bool:
        """Without a number or names, each destination stands for a host at least."""
        hosts = {receiver: host.name for receiver, host in self._survey.hosts.items()}
        if self._roster.expected:
            return not self._roster.absent_from(hosts)
        if expected := self._receivers.expected:
            return len(hosts) >= expected
        return not self._silent_destinations()

    def conclude(self, *, required: bool) -> bool:
        """Says whether every host that counts is level, and names those that are not.

        Unless answers are `required`, only hosts that are known or expected count.
        """
        receivers, roster, hosts = self._receivers, self._roster, self._survey.hosts
        listed = (key for key, entry in roster.entries.items() if not entry.superseded)
        hosts = {receiver: hosts[receiver] for receiver in listed if receiver in hosts}
        level = {receiver: host.name for receiver, host in hosts.items() if host.level}
        others = [host.name for host in hosts.values() if not host.level] + roster.never_heard()
        receivers.confirmed = [name.decode(errors="replace") for name in level.values()]
        receivers.unconfirmed = [name.decode(errors="replace") for name in others]
        silent = self._silent_destinations() if required and not receivers.expected else []
        wanted = receivers.expected or len(hosts) + len(silent)
        count = wanted - len(roster.absent_from(level)) if roster.expected else len(level)
        if count >= wanted:
            return True
        clauses = [f"{count} of {wanted} receivers are level"]
        clauses += receivers.fleet.view.who_lacks(level)
        if not hosts:
            clauses.append(f"{receivers.fleet.nobody_answered()}; a mirror needs fecd 0.3 there")
        else:
            clauses += [f"no receiver answered from {each.to}" for each in silent]
        self._console.say("; ".join(clauses), Priority.ERROR)
        return False

    def _silent_destinations(self) -> list[Destination]:
        return [each for each in self._destinations if each not in self._answered_from]
