"""This package sends over UDP, with a `carrier`, its `driver` and a `destination` for each `--to`.

The slowest link that works sets the pace. A link that is down misses its packets, unless all are
down: then the packets wait.

- `route` follows each destination's name and route, for the changes that no send reports.
- `recent_packets` keeps the last second's packets, to send them again after an outage.
- `shared_port` sorts reports by their origin when all destinations share one local port.
"""
