"""Holds the sizes and times of a sender that no flag sets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SendLimits:
    """The defaults are the product's. Tests shrink them, so that small files reach every case."""

    bundle_bytes: int = 4 << 20
    """Small files share a part up to this size, which bounds what one lost generation costs."""
    bundle_entries: int = 1024
    """At most this many small files share a part, for the same reason."""
    catch_up: float = 0.008
    """After a stall, at most this many seconds' worth of packets leave back to back."""
    openings: int = 3
    """A transfer of files opens with this many notices, so that loss is unlikely to take all."""
    farewells: int = 8
    """A transfer's last notice is sent this many times, so that loss is unlikely to take all."""
    poll_interval: float = 0.05
    """A sender with feedback asks for reports at least once in this many seconds."""
    first_busy_poll: float = 0.002
    """A poll follows the first data by this many seconds, since a rate shows only between polls."""
    quickest_polls: float = 0.006
    """However fast it sends, it leaves this many seconds between two requests for reports."""


DEFAULT_LIMITS = SendLimits()
