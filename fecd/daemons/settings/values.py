"""These are the types of the settings' values, each with the way in which it is read."""

import os
import re
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
)

from fecd.errors import UsageError
from fecd.links.address import LinkAddress, names_link, parse_link
from fecd.net.address import UDP_SCHEME, Address, UnknownHost
from fecd.paths import expand_home
from fecd.patterns import parse_pattern
from fecd.units import format_size, parse_duration, parse_rate, parse_share, parse_size
from fecd.wire.header import MAX_PACKET, MIN_PACKET
from fecd.wire.window_control import MAX_LATENCY, MIN_LATENCY

_LEAST_MEMORY = 16 << 20
"""--memory must be at least this many bytes, since less leaves no room to decode."""
IP_HOST = r"(localhost|\d+(\.\d+){3}|\[[\da-fA-F:]+\])"


def from_text(parse: Callable[[str], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(str(value)))


def read_address(parse: Callable[[str], Address], value: object) -> Address:
    """Parses an address. A name that does not resolve has no host, since a daemon can wait."""
    try:
        return parse(str(value).strip().removeprefix(UDP_SCHEME))
    except UnknownHost as error:
        return error.address


def each_once(addresses: list[Address]) -> list[Address]:
    first: dict[str | Address, Address] = {}
    for to in addresses:
        first.setdefault(to._replace(hostname=None) if to.host else str(to), to)
    return list(first.values())


def _destination(parse: Callable[[str], Address], value: object) -> Address:
    address = read_address(parse, value)
    if address.port == 0:
        raise UsageError("port 0 cannot be sent to")
    return address


def _place_to_listen(value: object) -> Address | LinkAddress:
    text = str(value)
    return parse_link(text) if names_link(text) else read_address(Address.parse_local, text)


def _place_to_send(value: object) -> Address | LinkAddress:
    text = str(value)
    return parse_link(text) if names_link(text) else _destination(Address.parse_destination, text)


def _addresses_or_one_link(places: list[Address | LinkAddress]) -> Sequence[Address | LinkAddress]:
    links = list(dict.fromkeys(each for each in places if isinstance(each, LinkAddress)))
    addresses = each_once([each for each in places if isinstance(each, Address)])
    if links and len(links) + len(addresses) > 1:
        raise UsageError(f"{links[0]} must be the only destination; run a sender for each link")
    return links or addresses


def _listed(value: object) -> object:
    items = value if isinstance(value, list | tuple) else [value]
    return [word for item in items for word in str(item).split(",") if word.strip()]


def read_sources(sources: list[str]) -> list[str]:
    for source in sources:
        address = source.removeprefix(UDP_SCHEME) if len(sources) > 1 else source
        match = re.fullmatch(rf"{IP_HOST}|([\w.-]+|{IP_HOST})(?P<port>:\d+)", address)
        if match and not os.path.lexists(source):
            port = "" if match["port"] else ":PORT"
            raise UsageError(f"there is no file {source}; did you mean --to {address}{port}?")
    return list(map(expand_home, sources))


def read_memory(text: str) -> int:
    size = parse_size(text)
    if text.strip().isdigit() and 0 < size < 1 << 20:
        unit = "GiB" if size << 20 < _LEAST_MEMORY else "MiB"
        raise UsageError(f"{size} means {size} bytes; did you mean {size}{unit}?")
    if size < _LEAST_MEMORY:
        raise UsageError(f"{text} is less than {format_size(_LEAST_MEMORY)}")
    return size


def _latency(text: str) -> float:
    if not MIN_LATENCY <= (seconds := parse_duration(text)) <= MAX_LATENCY:
        raise UsageError(f"{text} is not from {1e3 * MIN_LATENCY:g}ms to {MAX_LATENCY:g}s")
    return seconds


def read_gemodel(value: object) -> tuple[float, ...]:
    words = str(value).replace(",", " ").split()
    if not 1 <= len(words) <= 4:
        raise UsageError('write up to four chances, like "1% 30% 100% 0%"')
    # netem reads bare numbers as percentages, so only a set of fractions is safe to take.
    given = [
        1.0 if word in ("1", "1.0") and at else parse_share(word) for at, word in enumerate(words)
    ]
    return (*given, *(1 - given[0], 1.0, 0.0)[len(given) - 1 :])


def _command(value: object) -> object:
    words = shlex.split(value) if isinstance(value, str) else value
    if not words:
        raise UsageError("the command is empty")
    return words


def _pattern(text: str) -> str:
    parse_pattern(text)
    return text


def split_patterns(value: object) -> object:
    """Splits text at commas, as a variable needs. A list's patterns are taken as they are."""
    return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


def _split_paths(value: object) -> object:
    """Splits text at commas, as a variable needs, unless it is the path of a file as it stands."""
    if isinstance(value, str) and "," in value and not os.path.lexists(expand_home(value)):
        return [word.strip() for word in value.split(",")]
    return value if isinstance(value, list | tuple) else [value]


def not_empty(value: object) -> object:
    if not isinstance(value, str | Path):
        raise UsageError("it must be a path, in quotes")
    if value == "":  # It would pass for the working directory.
        raise UsageError("the path is empty")
    return value


lower_case = BeforeValidator(lambda value: str(value).strip().lower())
Count = Annotated[int, from_text(str)]
"""A count is read by way of text, so that `true` does not pass for 1."""
Share = Annotated[float, from_text(parse_share)]
Rate = Annotated[float, from_text(parse_rate)]
Size = Annotated[int, from_text(parse_size)]
Duration = Annotated[float, from_text(parse_duration), Field(le=86400)]
Seconds = Annotated[float, from_text(partial(parse_duration, bare_seconds=True)), Field(gt=0)]
Local = Annotated[Address, PlainValidator(lambda value: read_address(Address.parse_local, value))]
LocalOrLink = Annotated[Address | LinkAddress, PlainValidator(_place_to_listen)]
Host = Annotated[
    Address, PlainValidator(lambda value: read_address(Address.resolve, str(value).strip("[] ")))
]
Remote = Annotated[Address, PlainValidator(lambda value: _destination(Address.parse, value))]
_Destination = Annotated[
    Address, PlainValidator(lambda value: _destination(Address.parse_destination, value))
]
Destinations = Annotated[
    list[_Destination],
    BeforeValidator(_listed),
    Field(min_length=1),
]
DestinationsOrLink = Annotated[
    list[Annotated[Address | LinkAddress, PlainValidator(_place_to_send)]],
    BeforeValidator(_listed),
    Field(min_length=1),
    AfterValidator(_addresses_or_one_link),
]
File = Annotated[
    Path, BeforeValidator(not_empty), AfterValidator(lambda path: Path(expand_home(path)))
]
Files = Annotated[list[File], BeforeValidator(_split_paths)]
Program = Annotated[
    list[str],
    BeforeValidator(_command),
    AfterValidator(lambda words: [expand_home(words[0]), *words[1:]]),
]
PatternList = Annotated[
    list[Annotated[str, AfterValidator(_pattern)]],
    BeforeValidator(split_patterns),
    Field(min_length=1),
]
Latency = Annotated[float, from_text(_latency)]
PacketSize = Annotated[Size, Field(ge=MIN_PACKET, le=MAX_PACKET)]
Ttl = Annotated[Count, Field(ge=1, le=255)]
