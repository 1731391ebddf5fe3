"""Holds a sender's defaults and bounds, for the daemons, the planner and the library alike."""

import math
from typing import NamedTuple

DEFAULT_PACKET = 1436
"""A packet of this many bytes fits a 1,500-byte MTU over IPv6, and its rows are whole lanes."""
MAX_REDUNDANCY = 10
"""One pass has at most this many repair packets for each source packet."""
MAX_INNER = 0.5
"""An inner code takes at most this share of a packet."""
FRAME_HEADERS = 42
"""Each packet has this many bytes of Ethernet, IPv4 and UDP headers around it."""


class Defaults(NamedTuple):
    """These settings apply to one kind of source, where the user gives none."""

    k: int
    redundancy: float
    rate: float
    interleaved_packets: int
    """The generations that are sent together have this many source packets."""


FILES = Defaults(k=256, redundancy=0.2, rate=100e6, interleaved_packets=8192)
BYTES = Defaults(k=256, redundancy=0.2, rate=100e6, interleaved_packets=1)
DATAGRAMS = Defaults(k=128, redundancy=0.3, rate=math.inf, interleaved_packets=1)
