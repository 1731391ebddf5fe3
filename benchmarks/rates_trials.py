"""The experiments of the benchmark of rate control. Each builds a network and runs one tool once.

Rates count whole Ethernet frames, as tbf does. Loss, delay and jitter affect only the way there.
A bottleneck is `tc tbf` on a router, with segmentation offloads off.
"""

import contextlib
import filecmp
import math
import random
import socket
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.rates_tools import Cubic, Job, Station, Tool
from fecd.net import sockets
from rig import bottleneck as router
from rig.bottleneck import FAR, FRAME, NEAR, Bottleneck, bottleneck
from rig.cable import udp_socket_in
from rig.daemons import Process, Rig, random_file, wait_until
from rig.noisy_lan import bridge_port, lan

LINK = 50_000_000
"""The shared link carries this many bits a second."""
OPEN_RATE = 20_000_000
"""The sender is limited to this many bits a second where the path has no bottleneck."""
OFFERED = 55_000_000
"""The tunnel is offered this many bits of datagrams a second."""
FLEET_FILE = 20_000_000
"""The fleet is sent this many bytes."""
_FAR_TOO_FAST = 1_000_000_000
"""A sender that has to find the link's rate may send this many bits a second."""
_FLEET_RATE = 100_000_000
"""Bits a second: the default of fecd's `--rate`."""
_FLEET_MIN_RATE = 50_000_000
"""The sender does not slow below this many bits a second for any one host."""
_SLOW_HOST = 5_000_000
"""The fleet's last host gets this many bits a second."""
_CRAWL = 1000
"""The slowest link carries this many bits a second."""
_QUEUE = 0.03
"""A router queues this many seconds of packets, where a case does not say."""
_CRAWL_QUEUE = 60.0
"""The slowest link queues this many seconds of packets, which is five full frames."""
_CRAWL_ROUND_TRIP = 5.0
"""One of UFTP's smallest packets takes this many seconds to cross the slowest link."""
_HEAD_START = 3.0
"""The first flow is alone for this many seconds, in which it fills the link."""
_HANDSHAKE = 10.0
"""A flow that has sent no data after this many seconds is measured from then on."""
_FLEET_PATIENCE = 60.0
"""Seconds after which a transfer to the fleet is stopped. The slow host needs at least 34."""
_CRAWL_PATIENCE = 240.0
"""Seconds after which a transfer over the slowest link is stopped. 5 kB need at least 40."""
_DATAGRAM = 1316
"""Bytes in each datagram for the tunnel: seven packets of MPEG-TS, as video is usually sent."""
_STRAGGLERS = 0.5
"""The tunnel gets this many seconds for its last datagrams, which is four times its budget."""
_PORTS = 5000, 5001
_GLANCE = 0.02
"""Seconds between two looks at a transfer."""


class Trial(NamedTuple):
    rig: Rig
    tool: Tool
    source: Path
    """This file is too large to be sent before a measurement of rates ends."""
    seconds: float
    """Rates are measured for this long."""
    seed: int


class Outcome(NamedTuple):
    figures: Sequence[float]
    """They are in the order of the case's goals. What never happened took infinitely long."""
    failures: Sequence[str] = ()


def beside_tcp(trial: Trial, queue: float, tcp_first: bool) -> Outcome:
    """Measures the Mbit/s of the tool, and of TCP."""
    step = -1 if tcp_first else 1
    with bottleneck() as path:
        path.narrow(LINK, queue)
        rates, failures = _share(trial, path, [trial.tool, Cubic()][::step])
    return Outcome(rates[::step], failures)


def beside_itself(trial: Trial, queue: float) -> Outcome:
    """Measures the Mbit/s of the first sender, and of the second."""
    with bottleneck() as path:
        path.narrow(LINK, queue)
        return _share(trial, path, [trial.tool, trial.tool])


def alone(trial: Trial, loss: float) -> Outcome:
    """Measures the Mbit/s that cross the narrow link. The loss comes after it."""
    with bottleneck() as path:
        path.narrow(LINK, _QUEUE)
        path.lose(loss)
        return _share(trial, path, [trial.tool])


def open_path(trial: Trial, delay: float = 0, jitter: float = 0, loss: float = 0) -> Outcome:
    """Measures the Mbit/s that are sent into `fecd proxy`, which runs on the receiver's host."""
    rig, (entrance, port) = trial.rig, _PORTS
    with bottleneck() as path:
        path.count(entrance)
        near, far = _ends(path)
        trial.tool.receive(rig, far, port, rig.directory / "out")
        harm = (f"--delay={delay}s", f"--jitter={jitter}s", f"--loss={loss:%}")
        ends = (f"--listen={FAR}:{entrance}", f"--to={FAR}:{port}")
        rig.fecd("proxy", *ends, *harm, "--seed", trial.seed, host=path.far).ready()
        trial.tool.send(rig, Job(trial.source, near, [far], entrance, OPEN_RATE, round_trip=delay))
        _wait_for_data(path, 0)
        return _measure_rates(trial, path)


def _ends(path: Bottleneck) -> tuple[Station, Station]:
    return Station(path.near, "near", NEAR), Station(path.far, "far", FAR)


def _share(trial: Trial, path: Bottleneck, tools: Sequence[Tool]) -> Outcome:
    """Starts one flow after the other, and measures from the start of the last."""
    rig, (near, far), ports = trial.rig, _ends(path), _PORTS[: len(tools)]
    path.count(*ports)
    for tool, port in zip(tools, ports, strict=True):
        tool.receive(rig, far, port, rig.directory / f"out-{port}")
    for flow, (tool, port) in enumerate(zip(tools, ports, strict=True)):
        time.sleep(_HEAD_START if flow else 0)
        tool.send(rig, Job(trial.source, near, [far], port, _FAR_TOO_FAST))
        _wait_for_data(path, flow)
    return _measure_rates(trial, path)


def _wait_for_data(path: Bottleneck, flow: int) -> None:
    """A flow starts with its first full frame, so that no program's loading counts against it."""
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: path.counted()[flow] > FRAME, _HANDSHAKE, 0.05)


def _measure_rates(trial: Trial, path: Bottleneck) -> Outcome:
    before, started = path.counted(), time.monotonic()
    time.sleep(trial.seconds)
    after, seconds = path.counted(), time.monotonic() - started
    rates = [8 * (end - start) / seconds / 1e6 for start, end in zip(before, after, strict=True)]
    return Outcome(rates, _early_exits(trial.rig))


def _early_exits(rig: Rig) -> list[str]:
    return [_exit_of(process) for process in rig.processes if not process.running]


def _exit_of(process: Process) -> str:
    program = next(word for word in process.popen.args if word.startswith(("fecd", "uftp", "iper")))
    last_words = process.stderr.strip().rpartition("\n")[2]
    return f"{program} exited {process.popen.returncode}" + (last_words and f" ({last_words})")


def overloaded_tunnel(trial: Trial) -> Outcome:
    """Measures the Mbit/s that the tunnel sends to the router, and those that it delivers."""
    rig, (port, service) = trial.rig, _PORTS
    with (
        bottleneck() as path,
        udp_socket_in(path.near) as source,
        udp_socket_in(path.far) as sink,
    ):
        path.narrow(LINK, _QUEUE)
        router.count_arrivals(path.router, port)
        sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, sockets.RECEIVE_BUFFER)
        sink.bind(("127.0.0.1", service))
        server = rig.tunnel_server(f"127.0.0.1:{service}", at=f"{FAR}:{port}", host=path.far)
        rig.tunnel_client(server, at=f"127.0.0.1:{service}", host=path.near).ready()
        source.connect(("127.0.0.1", service))
        delivered = _offer(source, sink, trial.seconds)
        (sent,) = router.arrivals(path.router)
        rates = [8 * size / trial.seconds / 1e6 for size in (sent, delivered)]
        return Outcome(rates, _early_exits(rig))


def _offer(source: socket.socket, sink: socket.socket, seconds: float) -> int:
    """Sends numbered datagrams at an even pace, and returns the bytes that arrived."""
    per_second, body = OFFERED / 8 / _DATAGRAM, random.Random(0).randbytes(_DATAGRAM - 4)
    started, sent, missing = time.monotonic(), 0, set()
    while (elapsed := time.monotonic() - started) < seconds + _STRAGGLERS:
        while sent < per_second * min(elapsed, seconds):
            source.send(sent.to_bytes(4) + body)
            missing.add(sent)
            sent += 1
        with contextlib.suppress(BlockingIOError):
            while True:
                datagram = sink.recv(FRAME, socket.MSG_DONTWAIT)
                if (number := int.from_bytes(datagram[:4])) not in missing or datagram[4:] != body:
                    raise RuntimeError("the tunnel delivered a wrong datagram, or one twice")
                missing.remove(number)
        time.sleep(0.001)
    return (sent - len(missing)) * _DATAGRAM


def fleet(trial: Trial) -> Outcome:
    """Sends a file to six hosts twice: first as usual, and then with the sixth on a slow link."""
    source = random_file(trial.rig.directory / "file", FLEET_FILE, trial.seed)
    usual, usual_failures = _serve_fleet(trial, source, slow=False)
    (*five, sixth), failures = _serve_fleet(trial, source, slow=True)
    slowing = max(five) / max(usual[:-1]) if max(usual) < math.inf else math.inf
    return Outcome([slowing, max(five), sixth < math.inf, sixth], [*usual_failures, *failures])


def _serve_fleet(trial: Trial, source: Path, slow: bool) -> Outcome:
    with lan(6) as hosts:
        stations = [Station(host, "eth0", f"10.77.0.{n}") for n, host in enumerate(hosts, 1)]
        for host in hosts:
            router.switch_offloads_off(host, "eth0")
            router.switch_offloads_off(*bridge_port(host))
        if slow:
            router.shape(*bridge_port(hosts[-1]), _SLOW_HOST, _QUEUE)
        job = Job(source, stations[0], stations[1:], _PORTS[0], _FLEET_RATE, _FLEET_MIN_RATE)
        return _deliver(trial, job, trial.rig.directory / f"slow-{slow}", _FLEET_PATIENCE)


def crawling_link(trial: Trial, size: int, loss: float) -> Outcome:
    """Measures whether the file arrives and the ends exit 0, and the seconds until it arrives."""
    source = random_file(trial.rig.directory / "file", size, trial.seed)
    with bottleneck() as path:
        near, far = _ends(path)
        for station in (near, far):
            router.shape(path.router, station.device, _CRAWL, _CRAWL_QUEUE, bucket=FRAME)
        path.lose(loss)
        job = Job(source, near, [far], _PORTS[0], _CRAWL, round_trip=_CRAWL_ROUND_TRIP)
        (seconds,), failures = _deliver(trial, job, trial.rig.directory / "out", _CRAWL_PATIENCE)
    return Outcome([not failures, seconds], failures)


def _deliver(trial: Trial, job: Job, out: Path, patience: float) -> Outcome:
    """Measures the seconds until each receiver has the file. A wrong copy is an error."""
    rig, tool, group = trial.rig, trial.tool, len(job.receivers) > 1
    out.mkdir()
    receivers = [tool.receive(rig, at, job.port, out / at.address, group) for at in job.receivers]
    copies = [out / at.address / job.source.name for at in job.receivers]
    started, times = time.monotonic(), {}
    ends = [tool.send(rig, job), *(receivers if tool.receiver_exits else [])]

    def is_over() -> bool:
        statuses = [end.popen.poll() for end in ends]
        for copy in filter(Path.exists, copies):
            times.setdefault(copy, time.monotonic() - started)
        return None not in statuses or any(statuses)

    try:
        wait_until(is_over, patience, _GLANCE)
        failures = [_exit_of(end) for end in ends if end.popen.returncode]
    except TimeoutError:
        failures = [f"stopped after {patience:g} s"]
    for process in (*ends, *receivers):
        process.kill()
    if not all(filecmp.cmp(job.source, copy, shallow=False) for copy in times):
        raise RuntimeError(f"{tool.name} delivered a copy that differs")
    if len(times) < len(copies):
        failures.append(f"{len(times)} of {len(copies)} copies arrived")
    return Outcome([times.get(copy, math.inf) for copy in copies], failures)
