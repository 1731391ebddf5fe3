"""Defines what a sender counts."""

from dataclasses import dataclass

from fecd.counting import counter


@dataclass(slots=True)
class SendCounters:
    """Each field is a metric, and a field of the JSON summary."""

    source_packets: int = counter("Source packets sent")
    repair_packets: int = counter("Repair packets sent, cross packets included")
    cross_packets: int = counter("Packets sent against outages")
    notices: int = counter("Notices and other uncoded messages sent")
    generations: int = counter("Generations sent for the first time")
    source_bytes: int = counter("Bytes of files and streams taken in")
    wire_bytes: int = counter("Bytes sent, with Ethernet, IP and UDP headers")
    passes: int = counter("Passes over a set of files completed")
    resends: int = counter("Transfers that a watcher has sent again")
    files_sent: int = counter("Files sent whole")
    files_confirmed: int = counter("Files that enough receivers have confirmed")
    files_removed: int = counter("Files that --remove-sent has removed")
    files_failed: int = counter("Files that changed, vanished or could not be read")
    files_skipped: int = counter("Special files, and links that lead outside, left out")
    datagrams_sent: int = counter("Datagrams taken into the stream")
    datagrams_dropped: int = counter("Datagrams dropped because they found no room, or grew stale")
    reports: int = counter("Reports heard from receivers")
    receivers_failed: int = counter("Times that a receiver gave a transfer up, or got nowhere")
    state_errors: int = counter("Failed writes to --state")
    send_errors: int = counter("Sends that the kernel refused")
