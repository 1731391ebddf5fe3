"""This package takes an engine's packets to the destinations of a sender of any kind.

`uplink` is the part that a daemon holds. It settles the coding and says `ready`, and `sender_keys`
has its keys. The rest it leaves to a `carrier`, whose `driver` asks one engine at a time for
packets and gives them to each `destination`. Those three are protocols, with two kinds of each.

Over UDP there are `udp_carrier`, `udp_driver` and `udp_destination`. The slowest link that works
sets the pace. A link that is down misses its packets, unless all are down: then the packets wait.

- `route` follows each destination's name and route, for the changes that no send reports.
- `recent_packets` keeps the last second's packets, to send them again after an outage.
- `missed_packets` counts the packets of a one-way transfer that never left this host.
- `shared_port` sorts reports by their origin when all destinations share one local port.

A serial line, a TNC or standard output is always the only destination. It has `line_carrier`,
`line_driver` and `line_destination`, which ask the engine for no more than the line can take.
"""
