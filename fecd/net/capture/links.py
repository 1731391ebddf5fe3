"""The kinds of link whose frames can be read, and where in a frame each may have its IP header."""

from typing import NamedTuple


class Framing(NamedTuple):
    """Offsets count from the frame's start, or from the end of its radiotap header."""

    first: int
    last: int
    step: int
    typed_from: int
    """From this offset on, an IP header follows its EtherType."""
    radiotap: bool = False
    aggregates: bool = False
    """One frame may hold several IP packets."""


class CapturedLink(NamedTuple):
    """One interface of a recording. Each has habits of its own, such as showing the frame check."""

    number: int
    framing: Framing


_TAG = 4
_TAGS = 3 * _TAG
"""A provider's VLAN tag, its customer's, and one to spare."""
_SNAP = 8
_SHORTEST_WIFI = 24 + _SNAP
_LONGEST_WIFI = 36 + 18 + 14 + _SNAP + _TAG
"""With four addresses, QoS and HT control; a mesh header; a subframe's header; and a tag."""
NEXT_SUBFRAME = 14 + _SNAP
"""From the end of one IP packet of an aggregate to the next, without padding or tags."""

ETHERNET = Framing(14, 14 + _TAGS, _TAG, 14)
RAW_IP = Framing(0, 0, 1, 1)
WIFI = Framing(_SHORTEST_WIFI, _LONGEST_WIFI, 2, 0, aggregates=True)
RADIOTAP = WIFI._replace(radiotap=True)
_BSD_LOOPBACK = Framing(4, 4, 1, 5)
_COOKED = Framing(16, 16 + _TAGS, _TAG, 16)
_COOKED_2 = Framing(20, 20 + _TAGS, _TAG, 20 + _TAG)

BY_DATA_LINK = {
    **{1: ETHERNET, 105: WIFI, 127: RADIOTAP, 113: _COOKED, 276: _COOKED_2},
    **dict.fromkeys((0, 108), _BSD_LOOPBACK),
    **dict.fromkeys((12, 101, 228, 229), RAW_IP),
}
"""By the LINKTYPE_ numbers of recordings. Old ones have 12 for raw IP."""

ARPHRD_LOOPBACK = 772
BY_HARDWARE = {
    **{1: ETHERNET, ARPHRD_LOOPBACK: ETHERNET, 801: WIFI, 803: RADIOTAP},
    **dict.fromkeys((256, 257, 512, 519, 0xFFFE), RAW_IP),  # SLIP, CSLIP, PPP, modems, tun
}
"""By Linux's ARPHRD_ numbers."""
