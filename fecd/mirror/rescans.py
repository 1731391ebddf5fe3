"""Both ends go through their whole tree now and then, for the changes that nothing tells of."""

_LEAST_REST = 5.0
"""Rescans are at least this many seconds apart."""
_SHARE = 0.01
"""They take at most this share of the time."""
_LONGEST_REST = 120.0
"""No rest lasts more seconds, since a scan that read files says little of the next."""


def rest_after(seconds: float, least: float = _LEAST_REST, share: float = _SHARE) -> float:
    """Returns the seconds until the next scan, after one that took so many."""
    return min(max(least, seconds / share), _LONGEST_REST)
