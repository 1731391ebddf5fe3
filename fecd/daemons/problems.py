"""Some of the console's warnings are problems, which a status lists until they are over.

A warning's topic, or its first words, finds its kind in the table. A warning that the table does
not have is only logged. A problem is over when it has not recurred for a while, or when its daemon
clears the topic.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from cachetools import LRUCache

from fecd.clock import Clock
from fecd.status.report import Problem

_BRIEF = 10.0
"""A warning that comes all the time while its cause lasts is kept for this many seconds."""
_WHILE = 60.0
"""Most warnings are kept for this many seconds, so that someone who then looks still finds them."""
_LONG = 600.0
"""News of a loss is kept for this many seconds, as long as the plots reach back."""
_UNTIL_CLEARED = math.inf
_OUTLIVED = 5.0
"""An obstacle that has not recurred for this many seconds is over, if data has flowed since."""
_MOST_PROBLEMS = 32
"""This many topics are kept, since a sender has some for each destination."""


@dataclass(frozen=True)
class _Kind:
    name: str
    lasts: float = _WHILE
    grave: bool = False
    """True if data does not get through, so that the daemon counts as failing."""
    text: str | None = None
    """This stands in for a warning that can name a file, which then becomes the detail."""
    is_obstacle: bool = False
    """True if data that gets through later shows that the problem is over."""


def _obstacle(name: str, text: str | None = None) -> _Kind:
    return _Kind(name, grave=True, text=text, is_obstacle=True)


_KINDS = {
    # Any daemon can have these.
    "interface": _Kind("interface_gone", _UNTIL_CLEARED, grave=True),
    "link": _Kind("link_down", _UNTIL_CLEARED, grave=True),
    "reopen": _Kind("cannot_listen", _BRIEF, grave=True),
    "lookup": _Kind("unknown_host", 2 * _BRIEF),
    "refused": _Kind("address_refused", 2 * _BRIEF),
    "reload": _Kind(
        "reload_failed", _UNTIL_CLEARED, text="a reload failed, so the old settings stay in force"
    ),
    "restart": _Kind("needs_restart", _UNTIL_CLEARED),
    "socket": _Kind("cannot_send", _BRIEF, grave=True),
    "send": _Kind("cannot_send", _BRIEF, grave=True),
    "output": _Kind("cannot_send", _BRIEF, grave=True),
    "drops": _Kind("kernel_drops", _BRIEF),
    "datagrams": _Kind("losing_datagrams", _BRIEF),
    "dropping": _Kind("dropping_datagrams", _BRIEF, grave=True),
    "overload": _Kind("overload", _BRIEF),
    "starved": _Kind("no_room_for_repair", _BRIEF),
    # A receiver has these. A tunnel shares those about keys.
    "NO_KEY": _obstacle("no_key"),
    "NOT_SEALED": _obstacle("sender_has_no_key"),
    "WRONG_KEY": _obstacle("wrong_key"),
    "TUNNEL": _obstacle("wrong_peer"),
    "NO_NOTICE": _obstacle("no_notice"),
    "ONLY_NOTICES": _obstacle("packet_size"),
    "kind": _obstacle("wrong_kind"),
    "distrust": _Kind(
        "untrusted",
        _LONG,  # It is said only once for a transfer, however long that goes on.
        grave=True,
        text="refusing a transfer that no --trust key has signed; see the log",
        is_obstacle=True,
    ),
    "NO_FEEDBACK": _Kind("no_feedback"),
    "UNHEARD": _Kind("reports_unheard"),
    "report": _Kind("cannot_report"),
    "FORGED": _Kind("forged_packets"),
    "UNREPAIRABLE_CODE": _Kind("unrepairable_code"),
    "OVERLOAD": _Kind("overload", _BRIEF),
    "OUT_OF_MEMORY": _Kind("out_of_memory"),
    "TOO_MANY_TRANSFERS": _Kind("too_many_transfers"),
    "rival": _Kind("output_taken"),
    "stall": _Kind("slow_output", _BRIEF),
    "gap": _Kind("stream_gap"),
    "unframed": _Kind("no_frames", _UNTIL_CLEARED),
    "weak code": _Kind("weak_frame_code"),
    "join": _Kind("cannot_join"),
    "snap": _Kind("packets_cut_short", text="the recording has packets that were cut short"),
    "failure": _Kind("not_delivered", _LONG, grave=True, text="something was not delivered"),
    "crowded": _Kind(
        "waiting_for_room", _UNTIL_CLEARED, text="some files wait until others leave them room"
    ),
    "unwritten": _Kind(
        "cannot_write",
        _UNTIL_CLEARED,
        grave=True,
        text="what arrives cannot be stored; check the free space, --disk and the permissions",
    ),
    "trouble": _Kind("storage", _LONG, text="there is trouble with the disk; see the log"),
    "room": _Kind("out_of_room", _LONG, text="unfinished files were deleted to make room"),
    "harm": _Kind("stored_data_changed", _LONG, text="stored blocks were removed or changed"),
    "hook": _Kind("hook_failed", _LONG, text="--exec has failed"),
    "events": _Kind("events_unread", _UNTIL_CLEARED),
    # A sender has these.
    "next hop": _obstacle("no_next_hop"),
    "queue": _Kind("link_stuck", _BRIEF, grave=True),
    "firewall": _Kind("firewall", _BRIEF, grave=True),
    "mtu": _Kind("packet_size", _UNTIL_CLEARED),
    "sparse": _Kind("sparse_stream", _BRIEF),
    "pace": _Kind("slow"),
    "held": _Kind("slow_output", _BRIEF),
    "surplus": _Kind("more_receivers", _LONG),
    "cross": _Kind("outage_uncovered", text="a transfer is less safe from outages than was asked"),
    "file": _Kind("not_sent", _LONG, text="a file changed or could not be read, and was not sent"),
    "source": _Kind(
        "no_source", _UNTIL_CLEARED, grave=True, text="the source is missing, unreadable or empty"
    ),
    "lost": _Kind("not_sent", _LONG, text="a file left the sources before it was delivered"),
    "restless": _Kind("file_keeps_changing", text="a file keeps changing before it can be sent"),
    "state": _Kind("state_unwritten", _LONG, text="--state cannot be written"),
    "removal:": _Kind("cannot_remove", text="--remove-sent cannot remove a file yet"),
    "stray": _Kind("cannot_remove", _LONG, text="an interrupted removal has left a file behind"),
    "only copy": _Kind("only_copy", _LONG, text="a file is kept, since it is the only copy"),
    # A tunnel has these.
    "NOT_A_TUNNEL": _obstacle("wrong_peer"),
    "TOO_MANY_CONNECTIONS": _Kind("too_many_connections"),
    "carrier": _Kind("link_down", _BRIEF, grave=True),
    "flows": _Kind("too_many_clients"),
    "stranger": _Kind("stranger"),
    "overused": _Kind("key_overused", _LONG),
}


@lru_cache(maxsize=4 * _MOST_PROBLEMS)
def _kind_of(topic: str) -> _Kind | None:
    return next((kind for key, kind in _KINDS.items() if f"{topic} ".startswith(f"{key} ")), None)


class Problems:
    """This keeps the console's warnings that are problems, for the status, until each is over."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._latest: LRUCache[str, tuple[_Kind, str, float]] = LRUCache(_MOST_PROBLEMS)

    def note(self, topic: str, text: str) -> None:
        if kind := _kind_of(topic):
            self._latest[topic] = kind, text, self._clock.monotonic()

    def clear(self, topic: str) -> None:
        self._latest.pop(topic, None)

    def current(self, flowed_at: float | None) -> list[Problem]:
        """Returns what is not over. Data last got through at `flowed_at`."""
        now, problems = self._clock.monotonic(), []
        for topic, (kind, text, at) in list(self._latest.items()):
            outlived = kind.is_obstacle and at < (flowed_at or at) and now - at > _OUTLIVED
            if outlived or now - at > kind.lasts:
                self.clear(topic)
                continue
            problem = Problem(
                kind.name,
                kind.text or text,
                detail=kind.text and text,
                grave=kind.grave,
                age_seconds=0.0 if kind.lasts == _UNTIL_CLEARED else round(now - at, 1),
            )
            problems.append(problem)
        return problems
