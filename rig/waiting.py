"""Waits that give up in time, and then say what they waited for."""

import inspect
import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

PATIENCE = 30.0
"""Seconds after which a wait in a test fails."""
LONG_PATIENCE = 300.0
"""Seconds after which a wait for the compiler, a long check or a benchmark fails."""
_LONGEST_VALUE = 3000
"""Characters shown of each value, which is enough for a process and the end of its log."""
_CLOCK_REALTIME_COARSE = 5
_TICK_NS = 20_000_000
"""This is longer than a tick of any Linux kernel."""


def wait_until(
    condition: Callable[[], Value | None], seconds: float = PATIENCE, interval: float = 0.002
) -> Value:
    """Return the condition's first true value, or raise a `TimeoutError` that describes it."""
    if value := _poll(condition, seconds, interval):
        return value
    raise TimeoutError(f"waited {seconds:g} s for {describe(condition)}")


def eventually(condition: Callable[[], object], seconds: float = PATIENCE) -> bool:
    """Return whether the condition came true in time, for a test that asserts the outcome."""
    if _poll(condition, seconds, 0.002):
        return True
    print(f"waited {seconds:g} s for {describe(condition)}")  # pytest shows it if the test fails
    return False


def next_tick() -> None:
    """Wait until the clock that stamps files, which can lag, is a whole tick past the present."""
    later = time.time_ns() + _TICK_NS
    wait_until(lambda: time.clock_gettime_ns(_CLOCK_REALTIME_COARSE) > later)


def _poll(condition: Callable[[], Value], seconds: float, interval: float) -> Value:
    """The last look comes after the deadline, so a stall of this process alone fails nothing."""
    deadline = time.monotonic() + seconds
    while True:
        late = time.monotonic() > deadline
        if (value := condition()) or late:
            return value
        time.sleep(interval)


def describe(condition: Callable[[], object]) -> str:
    """Give a condition's place and source, and the present values of the variables that it uses."""
    if not inspect.isfunction(condition):
        return repr(condition)  # that of a method or a partial includes its object
    code = condition.__code__
    try:
        source = inspect.getsource(condition).strip()
    except OSError:
        source = condition.__qualname__
    lines = [f"the condition at {code.co_filename}:{code.co_firstlineno}", f"    {source}"]
    for name, value in inspect.getclosurevars(condition).nonlocals.items():
        lines.append(f"{name} = {repr(value)[:_LONGEST_VALUE]}")
    return "\n".join(lines)
