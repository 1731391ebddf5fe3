"""Reads `udp://HOST:PORT?interface=NAME&ttl=HOPS`, which names another program's datagrams."""

import functools
from typing import NamedTuple, Self

from fecd.errors import UsageError
from fecd.net.address import UDP_SCHEME, Address
from fecd.url_options import read_options

INTERFACE_ADVICE = "name the group's interface, like udp://GROUP:PORT?interface=eth1"
_MAX_TTL = 255
_SOURCE_EXAMPLES = {"interface": "eth1", "source": "192.0.2.1"}
_OUTPUT_EXAMPLES = {"interface": "eth1", "ttl": "4"}
_parse_local, _parse_remote = functools.cache(Address.parse_local), functools.cache(Address.parse)
"""The settings and then the daemon read a URL, and must get the same answer for its name."""
_resolve = functools.cache(Address.resolve)


class UdpSource(NamedTuple):
    """A source is an address to take datagrams at. A group may be joined for one sender alone."""

    address: Address
    interface: str | None = None
    sender: str | None = None


class UdpUrl(NamedTuple):
    """A URL is an address, with the options that a multicast group needs."""

    address: Address
    interface: str | None = None
    ttl: int | None = None

    @classmethod
    def parse_source(cls, url: str) -> UdpSource:
        text, _, query = url.removeprefix(UDP_SCHEME).partition("?")
        if any(option.partition("=")[0] == "ttl" for option in query.split("&")):
            raise UsageError(f"{url}: a source sends nothing, so it has no ttl; --ttl is for --to")
        options = _options(url, query, _SOURCE_EXAMPLES)
        at, interface, _ttl = cls._checked(url, _parse_local(text), options)
        if "source" not in options:
            return UdpSource(at, interface)
        if not at.is_multicast:
            raise UsageError(f"{url}: source is for a multicast group, and this is none")
        sender = _resolve(options["source"].strip("[]"))
        if sender.needs_interface or sender.is_unspecified:
            raise UsageError(f"{url}: source is the address of the host that sends to the group")
        if sender.family != at.family:
            raise UsageError(f"{url}: source and the group must both be IPv4 or both be IPv6")
        return UdpSource(at, interface, sender.host)

    @classmethod
    def parse_output(cls, url: str) -> Self:
        text, _, query = url.removeprefix(UDP_SCHEME).partition("?")
        return cls._checked(url, _parse_remote(text), _options(url, query, _OUTPUT_EXAMPLES))

    @classmethod
    def _checked(cls, url: str, address: Address, options: dict[str, str]) -> Self:
        interface, ttl = options.get("interface"), options.get("ttl")
        if options and not address.needs_interface:
            raise UsageError(f"{url}: {min(options)} is for a multicast group, and this is none")
        if interface and address.zone not in (None, interface):
            raise UsageError(f"{url} names two interfaces, {address.zone} and {interface}")
        if ttl is None:
            return cls(address, interface)
        digits = ttl.isascii() and ttl.isdigit() and len(ttl) <= len(str(_MAX_TTL))
        if not (digits and 1 <= int(ttl) <= _MAX_TTL):
            raise UsageError(f"{url}: ttl is a number of hops from 1 to {_MAX_TTL}")
        return cls(address, interface, int(ttl))


def _options(url: str, query: str, examples: dict[str, str]) -> dict[str, str]:
    try:
        return read_options(query, examples)
    except UsageError as error:
        raise UsageError(f"{url}: {error}") from None
