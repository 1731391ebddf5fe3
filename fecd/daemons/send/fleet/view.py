"""A view describes the roster, as records for the status and as words for messages."""

import math
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache
from typing import get_args

from fecd.clock import Clock
from fecd.engine.feedback.roster import MOST_HOSTS, SILENT_AFTER, Roster, RosterEntry
from fecd.status.report import HostState, HostStatus, Problem
from fecd.text import printable
from fecd.units import format_size
from fecd.wire.roll_call import HostTrouble, Version

_MOST_NAMED = 5
"""A message describes this many hosts and counts the rest, so that it stays a line or two."""
_CACHE_PER_HOST = 2e-4
"""The list is kept for this many seconds a host, so that making it takes 2% of the loop."""
_WORTH_MENTION = 3.0
"""A silence of this many seconds is longer than a healthy host's, so a message mentions it."""
_RANKS = {state: rank for rank, state in enumerate(get_args(HostState))}
_NEVER = "it has never answered"
_WHY = {
    HostTrouble.OTHER: "it could not deliver the files, and its own log says why",
    HostTrouble.DISK_FULL: "its disk is full",
    HostTrouble.QUOTA: "the files exceed its --disk, or a quota",
    HostTrouble.NOT_PERMITTED: "it may not write to its --out",
    HostTrouble.DISK_ERROR: "its disk gives I/O errors",
    HostTrouble.REFUSED_NAME: "it refuses a file's name",
    HostTrouble.NAME_TAKEN: "something else has a file's name there",
    HostTrouble.REPLAY: "it has a later version of a file; is this host's clock behind?",
    HostTrouble.SOURCE_CHANGED: "a file changed while it was sent, or could not be read",
    HostTrouble.OUTPUT_CLOSED: "the reader of its output has gone",
    HostTrouble.NO_DATA: (
        "notices reach it and full packets do not, so the path may drop large packets; "
        "try a smaller --packet-size, such as 1200"
    ),
}


class FleetView:
    """A view describes a sender's hosts, for its status and messages. Use it only on the loop."""

    def __init__(self, roster: Roster, clock: Clock) -> None:
        self._roster = roster
        self._clock = clock
        self.unshipped: Callable[[], int] = lambda: 0
        """This returns the bytes that wait to become loads, and so are lacking everywhere."""
        self.expecting_since = clock.monotonic()
        self._hosts: list[HostStatus] = []
        self._hosts_until = -math.inf

    def hosts(self) -> list[HostStatus]:
        """Returns every host, the worst first. A list of 10,000 may be two seconds old."""
        now, roster = self._clock.monotonic(), self._roster
        if now >= self._hosts_until:
            self._hosts = self.describe(roster.entries.values(), roster.never_heard())
            self._hosts_until = now + _CACHE_PER_HOST * len(self._hosts)
        return self._hosts

    def problems(self) -> list[Problem]:
        """Returns what is wrong with the hosts, with one problem of each kind at most."""
        roster, hosts = self._roster, self.hosts()
        patient = self._clock.monotonic() - self.expecting_since < SILENT_AFTER
        troubled = [each for each in hosts if each.why and not (patient and each.why == _NEVER)]
        failing = [each for each in troubled if each.state == "failing"]
        groups = {
            "receiver_failing": [one for one in failing if one.why != _WHY[HostTrouble.NO_DATA]],
            "packet_size": [one for one in failing if one.why == _WHY[HostTrouble.NO_DATA]],
            "receiver_silent": [one for one in troubled if one.state == "silent"],
        }
        problems = [
            Problem(kind, in_words(group), grave=any(map(_holds_up, group)))
            for kind, group in groups.items()
            if group
        ]
        if shared := roster.shared_names():
            problems.append(Problem("same_name", describe_shared(shared)))
        if roster.turned_away:
            text = f"the roster is full at {MOST_HOSTS} hosts, and lists no more unless expected"
            problems.append(Problem("roster_full", text))
        return problems

    def who_lacks(self, settled: Collection[bytes] | None = None) -> list[str]:
        """Returns clauses on the hosts that count, and are not `settled` or else lack anything."""
        roster, unshipped = self._roster, self.unshipped()
        entries, expected = roster.entries.values(), roster.expected
        counted = [each for each in entries if each.name in expected or not expected]
        if settled is None:
            lacking = [e for e in counted if unshipped or roster.holdings.lacks_any(e.receiver)]
        else:
            lacking = [each for each in counted if each.receiver not in settled]
        never = roster.never_heard()
        clauses = [in_words(hosts)] if (hosts := self.describe(lacking, never)) else []
        if never and (others := [each.name for each in entries if each.name not in expected]):
            clauses.append(f"--expect does not name {some_of(others)}")
        return clauses

    def describe(
        self, entries: Iterable[RosterEntry], never_heard: Iterable[bytes] = ()
    ) -> list[HostStatus]:
        """Returns these hosts, the worst first."""
        now, unshipped = self._clock.monotonic(), self.unshipped()
        hosts = [self._host(each, now, unshipped) for each in entries if not each.superseded]
        behind = self._roster.holdings.size + unshipped
        hosts += [
            HostStatus(_as_text(name), "silent", behind, None, None, True, 0, 0, None, None, _NEVER)
            for name in never_heard
        ]
        hosts.sort(key=_badness)
        return hosts

    def _host(self, entry: RosterEntry, now: float, unshipped: int) -> HostStatus:
        roster, name = self._roster, _as_text(entry.name)
        if roster.is_shared(entry.name):
            name += f" ({entry.receiver.hex()})"
        why = _WHY.get(entry.trouble)
        state: HostState = "in_step"
        if entry.silent:
            state, why = "silent", "it has stopped answering" + (f"; before, {why}" if why else "")
        elif why:
            state = "failing"
        elif unshipped or roster.holdings.lacks_any(entry.receiver):
            state = "receiving"
        return HostStatus(
            name=name,
            state=state,
            behind_bytes=roster.behind(entry) + unshipped,
            loss=entry.quality.loss.value,
            repair=entry.quality.repair.value,
            expected=entry.name in roster.expected,
            confirmed_files=entry.confirmed.files,
            confirmed_bytes=entry.confirmed.size,
            version=entry.version and _dotted(entry.version),
            silent_seconds=max(now - entry.heard_at, 0.0),
            why=why,
            tree_version=entry.tree_version,
        )


def in_words(hosts: list[HostStatus]) -> str:
    """Says what the first few of these hosts lack and why, and counts the others."""
    clauses = [_clause(host) for host in hosts[:_MOST_NAMED]]
    if more := len(hosts) - len(clauses):
        clauses.append(f"and {more} more")
    return "; ".join(clauses)


def describe_shared(names: list[bytes]) -> str:
    return f"several receivers have the name {some_of(names)}; give each its own --name"


def _clause(host: HostStatus) -> str:
    lacks = f"lacks {format_size(host.behind_bytes)}" if host.behind_bytes else ""
    if host.silent_seconds is None:
        return f"{host.name} has never answered" + (lacks and f", and {lacks}")
    if host.state == "failing":
        return f"{host.name} {lacks or 'is failing'}: {host.why}"
    seconds = f"{host.silent_seconds:.0f} s"
    if host.state == "silent":
        return f"{host.name} has been silent for {seconds}" + (lacks and f", and {lacks}")
    heard = f", and was last heard {seconds} ago" * (host.silent_seconds > _WORTH_MENTION)
    return f"{host.name} {lacks or 'has not confirmed'}{heard}"


def some_of(names: list[bytes]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(map(_as_text, names[:_MOST_NAMED])) + f" and {more} more" * (more > 0)


def _holds_up(host: HostStatus) -> bool:
    """Says whether data fails to get through. A host that merely leaves a carousel is no fault."""
    return host.state == "failing" or (host.expected and host.behind_bytes > 0)


def _badness(host: HostStatus) -> tuple[int, bool, int, float, str]:
    return _RANKS[host.state], not host.expected, -host.behind_bytes, -(host.loss or 0), host.name


def _as_text(name: bytes) -> str:
    """Escapes what cannot be shown, in a way that keeps any two names apart."""
    return printable(name.replace(b"\\", b"\\\\"))


@lru_cache
def _dotted(version: Version) -> str:
    return ".".join(map(str, version))
