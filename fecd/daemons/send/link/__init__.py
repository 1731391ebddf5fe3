"""This package takes an engine's packets to the destinations of a sender of any kind.

A daemon holds an `uplink`, which settles the coding and says `ready`. `sender_keys` has its keys,
and `missed_packets` counts those of a one-way transfer that never left this host.

The uplink leaves the rest to a `carrier`, whose `driver` asks one engine at a time for packets and
gives them to each `destination`. Those three are protocols, and two packages implement them:

- `udp` sends to addresses on a network.
- `line` sends to a serial port, a radio's TNC or standard output.
"""
