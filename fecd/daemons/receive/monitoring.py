"""A receiver shows how it is doing in a progress line, in metrics, and in its summary."""

from dataclasses import dataclass

from fecd.counting import counter
from fecd.daemons.console import Console
from fecd.daemons.receive.wording import transfer_name
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.options import STALE
from fecd.engine.receive.receiver import Receiver
from fecd.text import count_of
from fecd.units import format_size
from fecd.wire.control import MAX_LABEL

_SECONDS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_SPARES = (0, 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256)
HISTOGRAMS = (
    ("spare_packets", "Packets to spare in each generation decoded without feedback", _SPARES),
    ("decode_seconds", "Time to decode a generation", _SECONDS),
)
"""Each field of `GenerationDecoded` has a histogram, with this name, help text and buckets."""


@dataclass(slots=True)
class DaemonCounters(ReceiveCounters):
    """These counters of frames join the engine's. They stay 0 without `--capture` or `--pcap`."""

    frames_rescued: int = counter("Captured frames taken despite a damaged IP or UDP header")
    frames_ignored: int = counter("Captured frames of other traffic, or too damaged to tell")
    frames_truncated: int = counter("Frames of ours that were recorded only in part")


def show_progress(console: Console, engine: Receiver, now: float) -> None:
    """Draws the progress of the transfer that was heard last, unless that has fallen silent."""
    counters, transfer = engine.counters, engine.latest()
    note = (
        f"{counters.packets_lost} lost, {counters.packets_damaged} damaged, "
        f"{counters.packets_repaired} repaired"
    )
    if transfer is None or now - transfer.heard_at > STALE:
        if engine.contents.any_rebuilding():
            console.status("rebuilding what the link lost")
        else:
            console.end_progress()
    elif notice := transfer.notice:
        name = "..." * (len(notice.label) == MAX_LABEL) + transfer_name(transfer.transfer, notice)
        console.progress(name, transfer.progress * notice.size, notice.size, note)
    else:
        console.progress("receiving", counters.bytes_decoded, None, note)


def summarise(counters: ReceiveCounters) -> str:
    text = (
        f"delivered {format_size(counters.bytes_delivered)}; packets: "
        f"{counters.packets_intact} intact, {counters.packets_damaged} damaged, "
        f"{counters.packets_repaired} repaired, {counters.packets_lost} lost"
    )
    decoded = counters.generations_plain + counters.generations_repaired
    # A sliding window decodes bytes without having any generations.
    if decoded or counters.generations_failed or not counters.bytes_decoded:
        text += f"; generations: {decoded} decoded ({counters.generations_repaired} with "
        text += f"repair), {counters.generations_failed} failed"
    if counters.datagrams_delivered or counters.datagrams_lost:
        text += f"; datagrams: {counters.datagrams_delivered} delivered, "
        text += f"{counters.datagrams_lost} lost"
    rare = {
        ("packet", "recovered"): counters.packets_recovered,
        ("generation", "rebuilt"): counters.generations_rebuilt,
        ("transfer", "missed"): counters.transfers_missed,
        ("transfer", "ignored"): counters.transfers_ignored,
        ("hook", "failed"): counters.hooks_failed,
    }
    return text + "".join(
        f"; {count_of(count, noun)} {fate}" for (noun, fate), count in rare.items() if count
    )
