"""A link is written `-`, `serial:PATH?baud=N`, `kiss://HOST:PORT` or `kiss:PATH?baud=N`."""

import re
from typing import NamedTuple

from fecd.errors import UsageError
from fecd.paths import expand_home
from fecd.text import printable
from fecd.url_options import read_options

DEFAULT_BAUD = 9600
"""Most serial devices start at this speed."""
_LEAST_BAUD = 50
"""This is the lowest speed that POSIX names."""
_MOST_BAUD = 100_000_000
"""No serial port is this fast, and the number still fits the kernel's field."""
_MOST_SSID = 15
"""AX.25 has four bits for the number after a callsign."""
_BAUD_EXAMPLE = {"baud": "9600"}
_CALL_EXAMPLE = {"call": "N0CALL-1"}


class StandardStreams(NamedTuple):
    """A sender writes to standard output, and a receiver reads standard input."""


class SerialDevice(NamedTuple):
    path: str
    baud: int


class TcpServer(NamedTuple):
    host: str
    port: int


Endpoint = StandardStreams | SerialDevice | TcpServer


class Callsign(NamedTuple):
    """An AX.25 station has up to six letters and digits, and a number that tells it from others."""

    name: str = "NOCALL"
    ssid: int = 0

    def __str__(self) -> str:
        return f"{self.name}-{self.ssid}" if self.ssid else self.name


class LinkAddress(NamedTuple):
    text: str
    endpoint: Endpoint
    kiss: Callsign | None = None
    """On a KISS link, frames are sent under this callsign. Other links have fecd's framing."""

    @property
    def is_standard(self) -> bool:
        return isinstance(self.endpoint, StandardStreams)

    def __str__(self) -> str:
        return printable(self.text)


def names_link(text: str) -> bool:
    """Says whether the text is meant as a link. `serial:5000` is the UDP port of a host."""
    return bool(re.fullmatch(r"-|(serial|kiss):(?![0-9]+$).*", text.strip(), re.DOTALL))


def parse_link(text: str) -> LinkAddress:
    """Reads a text for which `names_link` holds."""
    text = text.strip()
    if text == "-":
        return LinkAddress(text, StandardStreams())
    scheme, _, rest = text.partition(":")
    place, _, query = rest.partition("?")
    try:
        if scheme == "serial":
            return LinkAddress(text, _device(scheme, place, read_options(query, _BAUD_EXAMPLE)))
        if place.startswith("//") and not place.startswith("///"):
            options = read_options(query, _CALL_EXAMPLE)
            return LinkAddress(text, _server(place[2:]), _callsign(options))
        options = read_options(query, _BAUD_EXAMPLE | _CALL_EXAMPLE)
        return LinkAddress(text, _device(scheme, place, options), _callsign(options))
    except UsageError as error:
        raise UsageError(f"{printable(text)}: {error}") from None


def _device(scheme: str, path: str, options: dict[str, str]) -> SerialDevice:
    if scheme == "kiss" and re.fullmatch(r"[^/]+:[0-9]+", path):
        raise UsageError(f"a TNC on the network is written kiss://{printable(path)}")
    if not path or "\0" in path or re.match("//[^/]", path):
        raise UsageError(f"name the port's device, like {scheme}:/dev/ttyUSB0?baud=9600")
    baud = options.get("baud", str(DEFAULT_BAUD))
    if not (re.fullmatch("[0-9]{1,9}", baud) and _LEAST_BAUD <= int(baud) <= _MOST_BAUD):
        raise UsageError(f"baud is a whole number from {_LEAST_BAUD} to {_MOST_BAUD}")
    return SerialDevice(expand_home(path.removeprefix("//")), int(baud))


def _server(text: str) -> TcpServer:
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):([0-9]{1,5})/?", text)
    if not match or not 0 < int(match[3]) <= 65535:
        raise UsageError("name the TNC's host and port, like kiss://127.0.0.1:8001")
    return TcpServer(match[1] or match[2], int(match[3]))


def _callsign(options: dict[str, str]) -> Callsign:
    if "call" not in options:
        return Callsign()
    match = re.fullmatch(r"([A-Za-z0-9]{1,6})(?:-([0-9]{1,2}))?", options["call"])
    if not match or int(match[2] or 0) > _MOST_SSID:
        raise UsageError(
            f"call is up to 6 letters and digits, and perhaps a number from -0 to -{_MOST_SSID}"
        )
    return Callsign(match[1].upper(), int(match[2] or 0))
