"""Quantities as people type them. A value that could mean two things is refused."""

import math
import re

from fecd.errors import UsageError

_QUANTITY = re.compile(r"\+?((?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Zµ/%]*)")
_PREFIXES = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}


def _split(value: str | float, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).strip())
    if not match or not math.isfinite(float(match[1])):
        raise UsageError(f"cannot read {str(value)!r}; write it like {example}")
    return float(match[1]), match[2]


def parse_share(value: str | float, *, most: float = 1.0) -> float:
    """`5%` or `0.05`. A bare number of 1 or more could be a percentage or a fraction."""
    number, unit = _split(value, "5% or 0.05")
    if unit not in ("", "%"):
        raise UsageError(f"cannot read {str(value)!r}; write it like 5% or 0.05")
    if not unit and number >= 1:
        other = f"{100 * number:g}%" if number <= most else f"{number / 100:g}"
        raise UsageError(f"{number:g} is ambiguous; write {number:g}% or {other}")
    share = number / 100 if unit else number
    if share > most:
        raise UsageError(f"{value} is more than {100 * most:g}%")
    return share


def parse_rate(value: str | float) -> float:
    """Bits a second, from `100M`, `100Mbit`, `100 mbps`, `12MB/s`, or `max` for no limit."""
    if str(value).strip().lower() in ("max", "inf"):
        return math.inf
    example = "100M, 100Mbit or max"
    number, unit = _split(value, example)
    match = re.fullmatch(r"(?i)([kmgt]?)(i?)(bits?|bytes?|b|)(/s|ps|)", unit)
    if not match:
        raise UsageError(f"cannot read {str(value)!r}; write it like {example}")
    prefix, binary, word, per_second = match.groups()
    if word == "B" and per_second != "/s":
        raise UsageError(
            f"{value} is ambiguous; write {number:g}{prefix}bit or {number:g}{prefix}B/s"
        )
    if not unit and number < 1000:
        raise UsageError(f"{value} is ambiguous; write {number:g}M or {number:g}k")
    rate = number * (1024.0 if binary else 1000.0) ** _PREFIXES[prefix.lower()]
    rate *= 8 if word == "B" or word.lower().startswith("byte") else 1
    if rate < 1000:
        raise UsageError(f"{value} is less than 1 kbit/s")
    return rate


def parse_size(value: str | float) -> int:
    """Bytes. `MB` is 1000 squared; `MiB` and a bare `M` are 1024 squared."""
    example = "1400, 64KiB or 2GiB"
    number, unit = _split(value, example)
    match = re.fullmatch(r"([kmgt]?)(i?)(b|bytes?|)", unit.lower())
    if not match:
        raise UsageError(f"cannot read {str(value)!r}; write it like {example}")
    prefix, binary, word = match.groups()
    size = number * (1000.0 if word and not binary else 1024.0) ** _PREFIXES[prefix]
    if size >= 2**63 or (not prefix and not size.is_integer()):
        raise UsageError(f"{value} is not a possible number of bytes")
    return round(size)


def parse_duration(value: str | float, *, bare_seconds: bool = False) -> float:
    """Seconds, from `20ms`, `1.5s` or `2min`. A bare number needs `bare_seconds`."""
    number, unit = _split(value, "20ms or 2s")
    if not unit and (bare_seconds or number == 0):
        return number
    if not unit:
        raise UsageError(f"{value} is ambiguous; write {number:g}ms or {number:g}s")
    if unit.lower() not in _SECONDS:
        raise UsageError(f"cannot read {str(value)!r}; the units are us, ms, s, min and h")
    return number * _SECONDS[unit.lower()]


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def format_rate(rate: float) -> str:
    if math.isinf(rate):
        return "full speed"
    for unit in ("bit/s", "kbit/s", "Mbit/s"):
        if rate < 999.5:
            return f"{rate:.3g} {unit}"
        rate /= 1000
    return f"{rate:.3g} Gbit/s"
