"""Checks on the plain values that callers pass in. Each error opens with the argument's name."""

import numbers
from typing import cast, get_args

from fecd.errors import UsageError


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise UsageError(f"{name} must be a whole number, not {value!r}")
    return int(number(name, value, lowest, highest))


def number(name: str, value: object, lowest: float, highest: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise UsageError(f"{name} must be a number, not {value!r}")
    if not lowest <= cast(float, value) <= highest:
        raise UsageError(f"{name} must be from {lowest} to {highest}, not {value}")
    return cast(float, value)


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"{name} must be True or False, not {value!r}")
    return value


def choice(name: str, value: object, literal: object) -> None:
    if not (isinstance(value, str) and value in get_args(literal)):
        raise UsageError(f"{name} is one of {', '.join(get_args(literal))}, not {value!r}")
