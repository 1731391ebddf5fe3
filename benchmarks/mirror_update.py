"""Eight hosts behind one 100 Mbit/s link take an update of a tree, by fecd, rsync and UFTP.

Give the old tree and the new one. Without them, micromamba fetches releases of Python from
conda-forge, and the trees are their standard libraries as packaged, without `site-packages`.

A time runs from the start of the sending command until every host is level. The hosts' daemons run
already, and each host has a new ext4 whose image is in memory. Only fecd syncs what it writes. The
tools take turns, and `diff -r` checks every host after every run. Needs root.

All hosts share this machine's cores with the sender, which costs fecd most. UFTP deletes nothing,
and the check forgives that. rsync patches every file, and fecd only those of 1 MiB or more.
"""

import argparse
import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.machine import debian_version
from benchmarks.mirror_scale import await_synced
from benchmarks.table import RUNS, Median, Row, print_table
from benchmarks.transfer import await_peer
from fecd.net.sockets import RECEIVE_BUFFER
from rig import disks
from rig.bottleneck import FRAME, shape
from rig.daemons import GROUP, MIB, Process, Rig, in_host, wait_until
from rig.noisy_lan import bridge_port, lan
from rig.waiting import LONG_PATIENCE

_UPDATES = (("3.13.15", "3.13.16"), ("3.13.15", "3.14.8"))
"""These make a patch update and a minor one. Each new one was built later, as UFTP requires."""
_ADDRESSES = [f"10.77.0.{number}" for number in range(2, 10)]
"""`lan` gives these to its eight receivers."""
_RATE = 100e6
"""The link carries this many bits a second each way."""
_QUEUE = 0.03
"""Its queue holds this many seconds."""
_BUCKET = 16 * FRAME
"""Its token bucket holds this many bytes, so that it keeps its rate while the cores are busy."""
_DISK = 1024 * MIB
"""Each host's file system has this many bytes, of which only those in use take memory."""
_TIMES_AS_FAST = 3
_TREE = "tree"
_RSYNC_TUNING = ("--fuzzy", "--delete-delay")
"""With these a renamed file is patched too. `-z` picks zstd, whose higher levels gained no time."""
_UFTP_TUNING = ("-R", -1, "-r", "0.001:0.001:0.01", "-b", 1440, "-s", 50)
"""These give no rate limit, the shortest round trip, full packets and the most retries."""
_RSYNC_MODULE = "[out]\npath = {}\nread only = no\nuid = 0\ngid = 0\nreverse lookup = no\n"


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The link carried this much in both directions, with Ethernet headers."""


class Course:
    """Each tool starts its daemons on hosts that have the old tree, and then sends the new one."""

    def __init__(self, rig: Rig, hosts: list[str], old: Path, new: Path) -> None:
        self._rig, (self._sender, *self._hosts) = rig, hosts
        self._old, self._new = (
            _copy(tree, Path(tempfile.mkdtemp(dir=rig.directory))) for tree in (old, new)
        )
        self._link = (self._sender, "eth0"), bridge_port(self._sender)
        for end in self._link:
            shape(*end, _RATE, _QUEUE, _BUCKET)

    def fecd(self, hosts: int = len(_ADDRESSES)) -> Cost:
        """A mirror's hosts have been level before, so an untimed run offers the old tree first."""
        common = ("--interface", "eth0", "--feedback")

        def receive(host: str, out: Path) -> Process:
            return self._rig.receive(out, *common, "--delete", at=GROUP, host=host)

        def send(tree: Path) -> Process:
            flags = ("--mirror", "--compress", "--receivers", hosts, *common)
            return self._rig.send(tree, GROUP, *flags, host=self._sender)

        with self._fleet(receive, self._hosts[:hosts]) as daemons, contextlib.ExitStack() as opened:
            for daemon in daemons:
                daemon.ready()
            _succeed(send(self._old))
            logs = [opened.enter_context(daemon.open_stdout()) for daemon in daemons]
            for log in logs:
                await_synced(log)
            cost_so_far = self._start_meter()
            sender = send(self._new)
            for log in logs:
                await_synced(log)
            cost = cost_so_far()
            _succeed(sender)
            return cost

    def rsync(self) -> Cost:
        def receive(host: str, out: Path) -> Process:
            (config := out.with_name("rsyncd.conf")).write_text(_RSYNC_MODULE.format(out))
            flags = ("--daemon", "--no-detach", f"--config={config}", "--log-file=/dev/stderr")
            return self._rig.start("rsync", *flags, host=host)

        with self._fleet(receive, self._hosts) as daemons:
            wait_until(lambda: all("listening" in daemon.stderr for daemon in daemons))
            command = ("rsync", "-az", "--delete", *_RSYNC_TUNING, self._new)
            cost_so_far = self._start_meter()
            targets = (f"rsync://{address}/out" for address in _ADDRESSES)
            _succeed(*(self._rig.start(*command, each, host=self._sender) for each in targets))
            return cost_so_far()

    def uftp(self) -> Cost:
        common = ("-I", "eth0", "-B", RECEIVE_BUFFER, "-x", 1)

        def receive(host: str, out: Path) -> Process:
            return self._rig.start("uftpd", "-d", *common, "-D", out, host=host)

        with self._fleet(receive, self._hosts, deletes=False) as daemons:
            for daemon in daemons:
                await_peer(daemon)
            command = ("uftp", "-z", *common, *_UFTP_TUNING, "-H", ",".join(_ADDRESSES))
            cost_so_far = self._start_meter()
            _succeed(self._rig.start(*command, self._new, host=self._sender))
            return cost_so_far()

    @contextlib.contextmanager
    def _fleet(
        self, receive: Callable[[str, Path], Process], hosts: list[str], *, deletes: bool = True
    ) -> Iterator[list[Process]]:
        """Yields the hosts' daemons. Afterwards, a host that lacks the new tree is an error."""
        with contextlib.ExitStack() as undo:
            images = undo.enter_context(tempfile.TemporaryDirectory(dir=self._rig.directory))
            roots = [undo.enter_context(disks.ext4(Path(images, h), _DISK)) for h in hosts]
            outs = [root / "out" for root in roots]
            for out in outs:
                subprocess.run(["sync", "--file-system", _copy(self._old, out)], check=True)
            daemons = list(map(receive, hosts, outs))
            for daemon in daemons:
                undo.callback(daemon.kill)
            yield daemons
            for out in outs:
                self._compare(out / _TREE, deletes=deletes)

    def _compare(self, tree: Path, *, deletes: bool) -> None:
        command = ["env", "LC_ALL=C", "diff", "-rq", "--no-dereference", str(self._new), str(tree)]
        said = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        for line in said.stdout.splitlines():
            if deletes or not line.startswith(f"Only in {tree}"):
                raise RuntimeError(f"a host is not level: {line}")

    def _start_meter(self) -> Callable[[], Cost]:
        before, started = self._carried(), time.monotonic()
        return lambda: Cost(time.monotonic() - started, (self._carried() - before) / 1e6)

    def _carried(self) -> int:
        query = ("tc", "-json", "-statistics", "qdisc", "show", "dev")
        answers = (subprocess.check_output([*in_host(h), *query, dev]) for h, dev in self._link)
        return sum(json.loads(answer)[0]["bytes"] for answer in answers)


def _copy(tree: Path, into: Path) -> Path:
    into.mkdir(exist_ok=True)
    subprocess.run(["cp", "--archive", tree.resolve(), into / _TREE], check=True)
    return into / _TREE


def _succeed(*senders: Process) -> None:
    wait_until(lambda: not any(each.running for each in senders), LONG_PATIENCE, interval=0.005)
    for sender in senders:
        if sender.wait():
            raise RuntimeError(f"a sender failed: {sender!r}")


def _standard_library(release: str, directory: Path) -> Path:
    """Every release is installed at one path, since some of its files name that path."""
    prefix, tree = directory / "python", directory / release
    if not tree.exists():
        options = ("--quiet", "--yes", "--no-deps", "--channel=conda-forge", f"--prefix={prefix}")
        command = ["micromamba", "create", *options, f"python={release}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
        (prefix / "lib" / f"python{release.rpartition('.')[0]}").rename(tree)
        shutil.rmtree(tree / "site-packages")
        shutil.rmtree(prefix)
    return tree


def race(old: Path, new: Path, runs: int) -> list[Row]:
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        lan(len(_ADDRESSES)) as hosts,
        Rig(Path(directory), patience=LONG_PATIENCE) as rig,
    ):
        course = Course(rig, hosts, old, new)
        tools = course.fecd, course.rsync, course.uftp, partial(course.fecd, hosts=1)
        turns = [[tool() for tool in tools] for _ in range(runs)]
    seconds = [Median(cost.seconds for cost in tool) for tool in zip(*turns, strict=True)]
    sent = [Median(cost.megabytes for cost in tool) for tool in zip(*turns, strict=True)]
    work = f"Eight mirrors from {old.name} to {new.name}"
    rsync, uftp = (f"{name} {debian_version(name.lower())}" for name in ("rsync", "UFTP"))
    return [
        Row(work, seconds[0], rsync, seconds[1], "s", 1 / _TIMES_AS_FAST, lower_is_better=True),
        Row(work, seconds[0], uftp, seconds[2], "s", 1 / _TIMES_AS_FAST, lower_is_better=True),
        Row("The same", seconds[0], "one mirror, with the cores to itself", seconds[3], "s"),
        Row("The same, on the link", sent[0], rsync, sent[1], "MB"),
        Row("The same, on the link", sent[0], uftp, sent[2], "MB"),
    ]


def run(runs: int = RUNS) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for releases in _UPDATES:
            old, new = (_standard_library(each, Path(directory)) for each in releases)
            rows += race(old, new, runs)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", nargs="*", type=Path, metavar="OLD NEW")
    parser.add_argument("--runs", type=int, default=RUNS)
    options = parser.parse_args()
    if len(options.trees) not in (0, 2) or not all(map(Path.is_dir, options.trees)):
        parser.error("give two directories, or none")
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    trees, runs = options.trees, options.runs
    print_table(race(trees[0], trees[1], runs) if trees else run(runs))
