"""A sender's metrics count its hosts by state, and give series for the worst of them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import get_args

from fecd.counting import Gauge
from fecd.status.report import HostState, HostStatus

MOST_LISTED = 200
"""This many hosts have series. At five each, a sender then has at most 1,000 of those."""
_STATES = {
    "in_step": "Hosts that have everything",
    "receiving": "Hosts that answer, and lack something",
    "failing": "Hosts that answer, and cannot deliver",
    "silent": "Hosts that do not answer",
}


class FleetGauges:
    """These are a sender's metrics of its hosts.

    A scrape reads only what `update` has last put in place.
    """

    def __init__(self) -> None:
        self._listed: list[HostStatus] = []
        self._states: Counter[str] = Counter()
        self._expecting_for = 0.0

    def update(self, hosts: list[HostStatus], expecting_for: float) -> None:
        """Takes all hosts, the worst first, and the silence of those that were never heard."""
        self._listed = list({host.name: host for host in hosts[:MOST_LISTED]}.values())
        self._states = Counter(host.state for host in hosts)
        self._expecting_for = expecting_for

    def gauges(self) -> list[Gauge]:
        of_hosts: list[tuple[str, str, Callable[[HostStatus], float | None]]] = [
            ("behind_bytes", "What a host lacks", lambda host: host.behind_bytes),
            ("loss_ratio", "Share of packets that a host's link loses", lambda host: host.loss),
            ("repair_ratio", "Share of packets that a host repairs", lambda host: host.repair),
            ("silent_seconds", "Time since a host was heard, or else expected", self._silence),
        ]
        return [
            *(
                Gauge(f"receiver_{name}", text, partial(self._series, read), ("receiver",))
                for name, text, read in of_hosts
            ),
            Gauge(
                "receiver_state", "1 for a host's present state", self._state, ("receiver", "state")
            ),
            *(
                Gauge(f"receivers_{state}", _STATES[state], partial(self._count, state))
                for state in get_args(HostState)
            ),
            Gauge(
                "receivers_unlisted",
                f"Hosts beyond the worst {MOST_LISTED}, which have no series",
                self._unlisted,
            ),
        ]

    def _series(self, read: Callable[[HostStatus], float | None]) -> dict[tuple[str, ...], float]:
        return {(host.name,): value for host in self._listed if (value := read(host)) is not None}

    def _silence(self, host: HostStatus) -> float:
        return self._expecting_for if host.silent_seconds is None else host.silent_seconds

    def _state(self) -> dict[tuple[str, ...], float]:
        return {(host.name, host.state): 1 for host in self._listed}

    def _count(self, state: str) -> int:
        return self._states[state]

    def _unlisted(self) -> int:
        return max(self._states.total() - len(self._listed), 0)
