"""Waiting for an outcome that a test asserts, where `wait_until` is for its set-up."""

from collections.abc import Callable

from rig.daemons import wait_until


def eventually(condition: Callable[[], object], seconds: float = 15.0) -> bool:
    """Whether the condition came true in time."""
    try:
        wait_until(condition, seconds)
    except TimeoutError:
        return False
    return True
