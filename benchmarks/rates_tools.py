"""How the benchmark of rate control starts fecd, UFTP and TCP. Each is told what its user knows."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from benchmarks import peer_buffers
from fecd.net.sockets import RECEIVE_BUFFER
from rig.daemons import GROUP, Process, Rig, in_host, wait_until

_UFTP_BLOCK = 1400
"""Bytes of the file in each of UFTP's packets, which then nearly fill a frame."""
_UFTP_SMALL_BLOCK = 512
"""UFTP's least block has this many bytes. It is used where a full one would take over a second."""
_UFTP_SHORTEST_ROUND_TRIP = 0.001
"""Seconds: the least that UFTP accepts. Its default of 0.01 is less fair in a short queue."""
_UFTP_LONGEST_ROUND_TRIP = 15
"""Seconds: its default, which only the slowest link needs to have raised."""
_UFTP_RETRIES = 50
"""UFTP can repeat a message at most this often."""


class Station(NamedTuple):
    """A station is a host's interface on the network under test."""

    host: str
    device: str
    address: str


class Job(NamedTuple):
    """A job is one file to send, with what its user knows about the path."""

    source: Path
    sender: Station
    receivers: Sequence[Station]
    """One receiver is reached by unicast, and several by multicast."""
    port: int
    rate: int
    """The sender may not exceed this many bits a second."""
    min_rate: int | None = None
    round_trip: float = 0


class Tool(Protocol):
    name: str
    receiver_exits: bool

    def receive(self, rig: Rig, at: Station, port: int, out: Path, group: bool = False) -> Process:
        """Returns once the receiver listens. A file appears in `out` only when it is complete."""

    def send(self, rig: Rig, job: Job) -> Process: ...


class Fecd:
    """fecd gets its rates and the number of receivers, and is otherwise left at its defaults."""

    name, receiver_exits = "fecd", True

    def receive(self, rig: Rig, at: Station, port: int, out: Path, group: bool = False) -> Process:
        flags = ("--feedback", "--once", "--name", at.address)
        listen = _fecd_address(at, port, group)
        receiver = rig.receive(out, *flags, "--interface", at.device, at=listen, host=at.host)
        receiver.ready()
        return receiver

    def send(self, rig: Rig, job: Job) -> Process:
        to = _fecd_address(job.receivers[0], job.port, len(job.receivers) > 1)
        flags = ["--feedback", f"--receivers={len(job.receivers)}", f"--rate={job.rate}bit"]
        flags += [f"--min-rate={job.min_rate}bit"] if job.min_rate else []
        flags += ["--interface", job.sender.device]
        return rig.send(job.source, to, *flags, host=job.sender.host)


def _fecd_address(station: Station, port: int, group: bool) -> str:
    return f"{GROUP.partition(':')[0] if group else station.address}:{port}"


class Uftp:
    """UFTP also gets the round trip, its receivers' names, large buffers and the most retries."""

    name, receiver_exits = "UFTP", False

    def receive(self, rig: Rig, at: Station, port: int, out: Path, group: bool = False) -> Process:
        out.mkdir()
        flags = ("-d", "-t", "-x", 1, "-I", at.device, "-p", port, "-B", RECEIVE_BUFFER)
        receiver = rig.start("uftpd", *flags, "-K", "ec:prime256v1", "-D", out, host=at.host)
        _wait_for_port(at.host, port)
        peer_buffers.enlarge(receiver)
        return receiver

    def send(self, rig: Rig, job: Job) -> Process:
        """It starts at the full rate, which spares it TFMCC's slow start."""
        control = f"tfmcc:init={job.rate // 1000}:max={job.rate // 1000}"
        control += f":min={job.min_rate // 1000}" if job.min_rate else ""
        shortest = max(job.round_trip, _UFTP_SHORTEST_ROUND_TRIP)
        timers = f"{shortest}:{shortest}:{max(_UFTP_LONGEST_ROUND_TRIP, 4 * shortest)}"
        block = _UFTP_BLOCK if job.rate > 8 * _UFTP_BLOCK else _UFTP_SMALL_BLOCK
        names = ",".join(receiver.address for receiver in job.receivers)
        flags = ["-I", job.sender.device, "-p", job.port, "-B", RECEIVE_BUFFER, "-x", 1]
        flags += ["-C", control, "-r", timers, "-s", _UFTP_RETRIES, "-b", block, "-H", names]
        flags += ["-M", names] if len(job.receivers) == 1 else []
        return rig.start("uftp", *flags, job.source, host=job.sender.host)


class Cubic:
    """iperf3 sends no file, and runs until it is stopped."""

    name, receiver_exits = "CUBIC", False

    def receive(self, rig: Rig, at: Station, port: int, out: Path, group: bool = False) -> Process:
        receiver = rig.start("iperf3", "--server", "--port", port, host=at.host)
        _wait_for_port(at.host, port)
        return receiver

    def send(self, rig: Rig, job: Job) -> Process:
        flags = ("--client", job.receivers[0].address, "--port", job.port, "--time", 0)
        return rig.start("iperf3", *flags, "--congestion", "cubic", host=job.sender.host)


def _wait_for_port(host: str, port: int) -> None:
    listing = [*in_host(host), "ss", "-Hltun", f"sport = {port}"]
    wait_until(lambda: subprocess.check_output(listing), interval=0.05)
