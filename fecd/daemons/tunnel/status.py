"""This module reads the state of a tunnel's end for its status."""

from collections.abc import Sequence

from fecd.daemons.observer import Activity
from fecd.daemons.tunnel.side import Side
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import End
from fecd.status.history import Estimates, LinkTotals
from fecd.status.report import Problem, TransferProgress
from fecd.text import count_of


class TunnelSubject:
    """This describes one end of a tunnel for its status.

    Recovery and loss are of what comes from the other end. Goodput counts both directions.
    """

    def __init__(self, engine: End, side: Side, counters: TunnelCounters, *, dials: bool) -> None:
        """An end that `dials` fails without its server, while a server's clients come and go."""
        self._engine, self._side, self._counters, self._dials = engine, side, counters, dials

    def totals(self) -> LinkTotals:
        counters = self._counters
        return LinkTotals(
            due=counters.datagrams_delivered + counters.datagrams_lost,
            recovered=counters.datagrams_delivered,
            packets=counters.packets_intact + counters.packets_damaged + counters.packets_lost,
            packets_lost=counters.packets_lost,
            good_bytes=counters.bytes_delivered + counters.source_bytes,
            wire_bytes=counters.wire_bytes,
        )

    def estimates(self) -> Estimates:
        return Estimates()

    def transfers(self) -> Sequence[TransferProgress]:
        return ()

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        connections = self._engine.connections
        text = f"{self._side.describe()[0]}; "
        if len(connections) == 1:
            [only] = connections
            text += f"connected to {only.address}, {1e3 * only.round_trip.mean:.0f} ms away"
        else:
            text += count_of(len(connections), "connection")
        problems = []
        if silence := self._side.describe_silence():
            problems.append(Problem("peer_silent", silence, grave=self._dials))
        return Activity(text, flowing, problems)
