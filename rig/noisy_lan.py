#!/usr/bin/env python3
"""A private LAN of network namespaces whose wire loses frames and flips bits.

Host 0 sends, the others receive. The namespaces have no route out. The wire damages whole
Ethernet frames and mends no checksum, so each receiver's kernel treats them as it would on a real
link that passes damaged frames. Frames travelling back to host 0 arrive intact, or not at all with
--one-way. Without any impairment the hosts share a plain bridge, which is far faster.

    noisy_lan.py --receivers 2 --ber 1e-3 --burst 4 --loss 0.02 -- sh my-check.sh

The command finds the namespaces in $HOST0, $HOST1, ... (`ip netns exec $HOST1 ...`). Host i has
the addresses 10.77.0.(i+1) and fd77::(i+1) on eth0. Needs root and iproute2.
"""

import argparse
import contextlib
import fcntl
import math
import multiprocessing
import os
import random
import select
import struct
import subprocess
import sys
from collections.abc import Iterator

TUNSETIFF, IFF_TAP_NO_PI = 0x400454CA, 0x1002


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True, timeout=30)


class Wire:
    """Independent frame loss, then two-state Markov bit errors that run on from frame to frame."""

    def __init__(self, loss: float, ber: float, burst: float, seed: int) -> None:
        self.random = random.Random(seed)
        self.loss = loss
        self.p10, self.p01 = 1 / burst, ber / (burst * (1 - ber))
        self.bad = False
        self.left = self.stay(self.p01)

    def stay(self, leave: float) -> int:
        if leave <= 0:
            return 1 << 62
        if leave >= 1:
            return 1
        return 1 + int(math.log(1 - self.random.random()) / math.log(1 - leave))

    def carry(self, frame: bytes) -> bytes | None:
        if self.random.random() < self.loss:
            return None
        out, at, bits = bytearray(frame), 0, 8 * len(frame)
        while at < bits:
            step = min(self.left, bits - at)
            if self.bad:
                for bit in range(at, at + step):
                    out[bit >> 3] ^= 0x80 >> (bit & 7)
            at, self.left = at + step, self.left - step
            if not self.left:
                self.bad = not self.bad
                self.left = self.stay(self.p10 if self.bad else self.p01)
        return bytes(out)


def forward(taps: list[int], wires: list[Wire], one_way: bool) -> None:
    while True:
        for tap in select.select(taps, [], [])[0]:
            frame = os.read(tap, 65536)
            if tap == taps[0]:
                copies = [
                    (out, wire.carry(frame)) for out, wire in zip(taps[1:], wires, strict=True)
                ]
            else:
                copies = [] if one_way else [(taps[0], frame)]
            for out, copy in copies:
                if copy:
                    with contextlib.suppress(OSError):
                        os.write(out, copy)


@contextlib.contextmanager
def lan(
    receivers: int = 1,
    loss: float = 0,
    ber: float = 0,
    burst: float = 4,
    one_way: bool = False,
    seed: int = 1,
) -> Iterator[list[str]]:
    """Yield the namespaces' names, the sender's first."""
    tag = f"nl{os.getpid()}"
    hosts = [f"{tag}h{i}" for i in range(receivers + 1)]
    noisy = bool(loss or ber or one_way)
    with contextlib.ExitStack() as undo:
        for name in hosts if noisy else [*hosts, tag]:
            ip(f"netns add {name}")
            undo.callback(ip, f"netns del {name}")
        if not noisy:
            ip(f"-n {tag} link add lan up type bridge mcast_snooping 0")
        taps = []
        for i, host in enumerate(hosts):
            if noisy:
                taps.append(os.open("/dev/net/tun", os.O_RDWR))
                undo.callback(os.close, taps[-1])
                fcntl.ioctl(taps[-1], TUNSETIFF, struct.pack("16sH", host.encode(), IFF_TAP_NO_PI))
                ip(f"link set {host} netns {host} name eth0")
            else:
                ip(f"-n {tag} link add p{i} type veth peer name eth0 netns {host}")
                ip(f"-n {tag} link set p{i} master lan up")
            ip(f"-n {host} link set lo up")
            ip(f"-n {host} link set eth0 address 02:00:00:00:00:{i + 1:02x} txqueuelen 20000 up")
            ip(f"-n {host} addr add 10.77.0.{i + 1}/24 brd + dev eth0")
            ip(f"-n {host} addr add fd77::{i + 1}/64 dev eth0 nodad")
            ip(f"-n {host} route add 224.0.0.0/4 dev eth0")
            for j in set(range(len(hosts))) - {i}:
                for address in (f"10.77.0.{j + 1}", f"fd77::{j + 1}"):
                    ip(f"-n {host} neigh add {address} lladdr 02:00:00:00:00:{j + 1:02x} dev eth0")
        if noisy:
            wires = [Wire(loss, ber, burst, seed * 1000 + i) for i in range(receivers)]
            wire = multiprocessing.get_context("fork").Process(
                target=forward, args=(taps, wires, one_way), daemon=True
            )
            wire.start()
            undo.callback(wire.join)
            undo.callback(wire.kill)
        yield hosts


def bridge_port(host: str) -> tuple[str, str]:
    """Return the bridge's namespace and its device towards a host, on a LAN with no impairment."""
    tag, _, number = host.rpartition("h")
    return tag, f"p{number}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--receivers", type=int, default=1)
    parser.add_argument("--loss", type=float, default=0, help="share of frames lost")
    parser.add_argument("--ber", type=float, default=0, help="share of bits flipped")
    parser.add_argument("--burst", type=float, default=4, help="mean burst length in bits")
    parser.add_argument("--one-way", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("command", nargs="+")
    options = vars(parser.parse_args())
    command = options.pop("command")
    with lan(**options) as hosts:
        names = {f"HOST{i}": host for i, host in enumerate(hosts)}
        return subprocess.run(command, env=os.environ | names, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
