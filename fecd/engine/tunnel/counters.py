"""These are the counters of one end of a tunnel."""

from dataclasses import dataclass

from fecd.counting import counter


@dataclass(slots=True)
class TunnelCounters:
    """Each field is a metric, and a field of the JSON summary."""

    datagrams_sent: int = counter("Datagrams sent to the other end")
    datagrams_dropped: int = counter("Datagrams dropped before they were sent")
    datagrams_delivered: int = counter("Datagrams delivered")
    datagrams_lost: int = counter("Datagrams that missed the deadline or could not be sent on")
    source_bytes: int = counter("Bytes of the datagrams sent")
    bytes_delivered: int = counter("Bytes of the datagrams delivered")
    wire_bytes: int = counter("Bytes sent, with Ethernet, IP and UDP headers")
    source_packets: int = counter("Source packets sent")
    repair_packets: int = counter("Repair packets sent, requested ones included")
    requested_packets: int = counter("Repair packets sent on request")
    packets_intact: int = counter("Packets that arrived undamaged")
    packets_damaged: int = counter("Packets that arrived damaged")
    packets_lost: int = counter("Packets that never arrived in a usable form")
    packets_repaired: int = counter("Damaged packets repaired")
    packets_recovered: int = counter("Source packets that a sliding window made up for")
    packets_duplicate: int = counter("Packets that arrived again")
    packets_invalid: int = counter("Truncated, foreign or impossible datagrams")
    packets_refused: int = counter("Packets refused for their key, their sender or a limit")
    checks_failed: int = counter("Decoded data that failed its digest or authentication")
    connections_made: int = counter("Times that another end was connected")
    address_changes: int = counter("Times that a connected end proved a new address")
    key_changes: int = counter("Times that this end moved to a fresh AES key")
    kernel_drops: int = counter("Datagrams that this host's kernel dropped at the socket")
    send_errors: int = counter("Packets that this host could not send")
