"""A tree that keeps changing is mirrored to hosts that have files of their own."""

import asyncio
import os
import stat
from functools import partial
from typing import Any, TypeAlias

from checks.faults.environment import LARGE
from checks.faults.network import GROUP
from checks.faults.nodes import Node
from checks.faults.rules import BYTES, CLAIMS, DESTRUCTION, FALSE_ALARM, require
from checks.faults.scenario import STORM, Scenario
from checks.faults.world import Host, Process, World
from fecd.net.address import Address

_MODES: list[dict[str, Any]] = [
    {"feedback": True},
    {"feedback": True, "watch": True},
    {"feedback": True, "watch": True},
    {},
    {"watch": True},
    {"loop": True},
]
_NAMES = [b"a", b"b", b"c", b".d", b"e.tmp"]
_SIZES = [0, 30, 30, 700, 2500, LARGE, 6000, 11_000]
_EXCLUDED = b".keep"
_OWN = [b"beside", b"tree2/x", b"tree/own.keep", b"tree/gone/own.keep", b"tree/stray", b"tree/s/t"]
"""A host may have these files before it hears of the tree."""

Description: TypeAlias = dict[bytes, tuple[int, int, bytes]]


def _describe(tree: Node | None) -> Description:
    nodes = [(b"", tree), *tree.walk()] if tree else []
    return {
        path: (node.mode, node.mtime_ns, bytes(node.data))
        for path, node in nodes
        if not path.endswith(_EXCLUDED)
    }


class ChangingTree:
    """This is the source, with every state that each of its names has had."""

    def __init__(self, scenario: Scenario, host: Host) -> None:
        self._world, self._disk, self._chance = scenario.world, scenario.world.disk, scenario.chance
        self.host, self.path = host, f"{host.path}/tree"
        self._disk.mkdir(self.path)
        self.root = host.root.entries[b"tree"]
        self.states: set[tuple[bytes, int, bytes]] = set()
        self.kinds: set[tuple[bytes, bool]] = set()
        """This says of each name whether it has been a directory, or something else, or both."""
        self.removed: set[bytes] = set()
        """These names have been absent, or have changed between a file and a directory."""
        self.changed_at = 0.0
        self.add(self.root, b"constant")
        self.add(self.root, b"source" + _EXCLUDED)
        for _ in range(self._chance.randint(2, 12)):
            self.change(["adds", "adds", "adds", "makes a directory", "links"])

    def add(self, parent: Node, name: bytes, kind: int = stat.S_IFREG) -> Node:
        mode = {stat.S_IFREG: 0o644, stat.S_IFDIR: 0o755, stat.S_IFLNK: 0o777}[kind]
        node = parent.entries[name] = self._disk._new(kind | mode)
        if kind == stat.S_IFREG:
            node.data[:] = self._chance.randbytes(self._chance.choice(_SIZES))
        self._disk.touch(parent)
        self._note_states()
        return node

    def change(self, kinds: list[str] | None = None) -> None:
        chance, before = self._chance, _describe(self.root)
        edits = ["edits", "edits", "inserts", "appends", "restamps", "copies", "moves", "swaps"]
        what = chance.choice(kinds or ["adds", "makes a directory", "links", "removes", *edits])
        directories = [self.root, *(node for _, node in self.root.walk() if node.is_directory)]
        parent, name = chance.choice(directories), chance.choice(_NAMES)
        path, node = chance.choice(list(self.root.walk()))
        if what in ("adds", "copies"):
            added = self.add(parent, name)
            if what == "copies" and stat.S_ISREG(node.mode):
                added.data[:] = node.data
        elif what == "makes a directory":
            self.add(parent, name, stat.S_IFDIR)
        elif what == "links":
            self.add(parent, name, stat.S_IFLNK).data[:] = chance.choice(_NAMES)
        elif what in ("removes", "moves", "swaps"):
            self._move(what, path, parent, name)
        elif not stat.S_ISLNK(node.mode):
            self._edit(what, node)
        self._world.log(self.host.name, f"{what} ({path.decode()}, {name.decode()})")
        self._note_states()
        after = _describe(self.root)
        for each, (mode, *_) in before.items():
            if each not in after or stat.S_ISDIR(mode) != stat.S_ISDIR(after[each][0]):
                self.removed.add(each)

    def _move(self, what: str, path: bytes, parent: Node, name: bytes) -> None:
        home, base = self.root.parent_of(path), os.path.basename(path)
        assert home is not None
        node, other = home.entries[base], parent.entries.get(name)
        nested = [each for one in (node, other) if one for _, each in one.walk()]
        if (
            path == b"constant"
            or path.endswith(_EXCLUDED)
            or {parent, home} & {node, other, *nested}
        ):
            return
        del home.entries[base]
        if what == "swaps" and other:
            home.entries[base] = other
        if what != "removes":
            parent.entries[name] = node
        self._disk.touch(home)
        self._disk.touch(parent)

    def _edit(self, what: str, node: Node) -> None:
        chance, size = self._chance, len(node.data)
        at = size if what == "appends" else chance.randint(0, size)
        if what == "restamps" or node.is_directory:
            node.mode ^= 0o020
        else:
            node.data[at : at + 10 * (what == "edits")] = chance.randbytes(10)
        self._disk.touch(node)

    def _note_states(self) -> None:
        self.changed_at = self._world.clock.now
        self.states |= {(p, node.mtime_ns, bytes(node.data)) for p, node in self.root.walk()}
        self.kinds |= {(path, node.is_directory) for path, node in self.root.walk()}

    def vanish(self, seconds: float) -> None:
        """The tree goes, or leaves an empty directory as a mount does, and then comes back."""
        entries = self.host.root.entries
        if entries.get(b"tree") is self.root:
            self._world.log(self.host.name, "loses the tree")
            del entries[b"tree"]
            if self._chance.random() < 0.5:
                self._disk.mkdir(self.path)
            self.changed_at = self._world.clock.now + seconds
            self._world.clock.at(self.changed_at, entries.__setitem__, b"tree", self.root)


class MirrorScenario(Scenario):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.source = ChangingTree(self, world.add_host("out"))
        self.flags: dict[Host, dict[str, Any]] = {}
        self.seen_by_hook: dict[Host, list[Description]] = {}
        self.recording: list[tuple[float, bytes, Any]] = []
        world.disk.on_rename = self.watching(self._on_rename)
        world.disk.on_unlink = self.watching(self._on_unlink)
        world.on_end = self.watching(self._on_end)
        world.run_hook = self._run_hook
        world.network.on_send = self._record

    def _play(self) -> None:
        self.choose_weather()
        for number in range(self.chance.choice([1, 1, 2, 3])):
            self._plan_host(self.receiving_host(f"in{number}"))
        mode = self.chance.choice(_MODES) | {"rate": self.chance.choice(["400k", "3M"])}
        if "feedback" in mode:
            mode |= {"receivers": self.chance.choice([None, len(self.flags)])}
            mode |= self.slow_down_some(list(self.flags), mode["rate"])
        self.clock.at(0.15, partial(self._send, **mode))
        for _ in range(self.chance.choice([0, 1, 3])):
            self.sometime(self._restart_sender, mode)
        for _ in range(self.chance.choice([0, 2, 5, 10])):
            self.sometime(self.source.change)
        if self.odds(0.2):
            self.sometime(self.source.vanish, self.chance.choice([0.3, 2]))
        self.source.host.error_chance = self.chance.choice([0, 0, 0, 0.01, 0.05])
        self.run(STORM + 3)
        self._calm()

    def _plan_host(self, host: Host) -> None:
        flags = self.flags[host] = {"feedback": True, "delete": self.odds(0.8)}
        flags |= {"exec_synced": "true"} if self.odds(0.5) else {}
        flags |= {"exec": "true"} if self.odds(0.2) else {}
        self.seen_by_hook[host] = []
        for name in _OWN if self.odds(0.6) else ():
            directory = host.root
            for step in (b"inbox", *name.split(b"/")[:-1]):
                directory = directory.entries.setdefault(step, self.world.disk._new(0o40755))
            directory.entries[os.path.basename(name)] = self.world.disk._new(0o100644)
        for _, node in [(b"", host.root), *host.root.walk()]:
            node.sync()
        self.clock.at(self.odds(0.2) * self.chance.random(), self._receive, host)
        if self.odds(0.7):
            self.trouble_disk(host, 30)
            self.trouble_receiver(host, 20, partial(self._receive, host))

    def _receive(self, host: Host) -> None:
        self.receive(host, f"{host.path}/inbox", **self.flags[host])

    def _send(self, **flags: Any) -> Process:
        flags = {"mirror": True, "exclude": ["*.keep"], "patience": 2, "rate": "3M"} | flags
        return self.send(self.source.host, [self.source.path], **flags)

    def _restart_sender(self, mode: dict[str, Any]) -> None:
        host = self.source.host
        for process in self.world.alive_on(host):
            self.seen["senders ended"] += 1
            self.chance.choice([process.kill, process.stop])()
        self.clock.at(self.clock.now + 0.5, lambda: self.world.alive_on(host) or self._send(**mode))

    def _calm(self) -> None:
        """A sender that is still there must bring every host level, as must any new one."""
        self.end_storm()
        self.world.network.bottlenecks.clear()
        self.source.host.error_chance = 0
        self._start_hosts()
        running = self.world.alive_on(self.source.host)
        settings = running and running[0].settings
        if settings and (settings.loop or (settings.watch and settings.feedback)):
            self.run(
                45, lambda: self.clock.now % 1 < 0.1 and not any(map(self._faults, self.flags))
            )
            self._check_level("under the sender that was there")
        self.stop_all(running)
        self.source.change(["makes a directory"])
        self.source.add(self.source.root, b"last")
        self._bring_level()
        self._check_vanishing() if self.odds(0.3) else self._check_replay()
        self.stop_all([process for process in self.world.processes if process.alive])

    def _start_hosts(self) -> None:
        self.run(2)
        for host in self.flags:
            if not self.world.alive_on(host):
                self._receive(host)
        self.run(0.2)

    def _bring_level(self) -> None:
        stuck = any(self._blocked(host) for host in self.flags)
        sender = self._send(feedback=True, receivers=len(self.flags), patience=10)
        self.run(40, lambda: not sender.alive)
        require(sender.status == int(stuck), FALSE_ALARM, f"{sender} exits {sender.status}")
        self._check_level("after a last run")
        self.run(1)
        for host, seen in self.seen_by_hook.items():
            if "exec_synced" in self.flags[host] and not self._blocked(host):
                now = _describe(host.root.find(b"inbox/tree"))
                require(seen and seen[-1] == now, CLAIMS, f"{host.name} has not had its hook")

    def _check_level(self, when: str) -> None:
        self.seen["mirrors compared"] += len(self.flags)
        for host in self.flags:
            faults = self._faults(host)
            require(not faults, BYTES, f"{host.name} differs in {faults} {when}")

    def _blocked(self, host: Host) -> bool:
        """Without `--delete`, a directory that has something in it keeps its name."""
        tree = host.root.find(b"inbox/tree")
        files = (path for path, node in self.source.root.walk() if not node.is_directory)
        in_the_way = (tree and tree.find(path) for path in files)
        return not self.flags[host]["delete"] and any(node and node.entries for node in in_the_way)

    def _faults(self, host: Host) -> list[bytes]:
        tree = host.root.find(b"inbox/tree")
        ours, theirs = _describe(self.source.root), _describe(tree)
        faults = [path for path in ours if ours[path] != theirs.get(path)]
        if self.flags[host]["delete"]:
            faults += theirs.keys() - ours.keys() - {b"gone"}
        return [] if self._blocked(host) else sorted(faults)

    def _check_vanishing(self) -> None:
        before = [_describe(host.root.find(b"inbox/tree")).keys() for host in self.flags]
        watcher = self._send(feedback=True, watch=True)
        self.run(1)
        self.source.vanish(20)
        self.run(5)
        self.stop_all([watcher])
        self._send(feedback=True)
        self.run(4)
        after = [_describe(host.root.find(b"inbox/tree")).keys() for host in self.flags]
        require(before == after, DESTRUCTION, "a source that vanished has taken files with it")
        self.seen["vanished sources"] += 1

    def _check_replay(self) -> None:
        """All that the senders ever sent is sent again, to hosts that may have been restarted."""
        if any(map(self._blocked, self.flags)):
            return
        restarted = list(self.flags) if self.odds(0.7) else []
        for host in restarted:
            self.world.alive_on(host)[0].kill()
            self.cut_power(host)
        self._check_level("after a power cut")
        self._start_hosts()
        before = [_describe(host.root.find(b"inbox/tree")) for host in self.flags]
        recording, start = self.recording[:], self.clock.now
        for at, datagram, socket in recording:
            self.clock.at(start + at / 4, self.world.network.carry, socket, datagram, GROUP)
        self.run(start / 4 + 2)
        after = [_describe(host.root.find(b"inbox/tree")) for host in self.flags]
        require(before == after, DESTRUCTION, "a replay has changed a tree")
        self.stop_all(receivers := [self.world.alive_on(host)[0] for host in restarted])
        for each in receivers:
            require(each.status == 0, FALSE_ALARM, f"a replay makes {each} exit {each.status}")
        self.seen["replays"] += 1

    def _record(self, process: Process, datagram: bytes, to: Address) -> None:
        if to == GROUP and process.alive:
            self.recording.append((self.clock.now, datagram, next(iter(process.sockets.values()))))

    def _name_of(self, node: Node) -> tuple[Process, bytes | None]:
        """Returns the running process, and a node's name in the tree unless it is in `.fecd`."""
        process = self.world.running
        assert process is not None
        path = next((path for path, other in process.host.root.walk() if other is node), None)
        if path is None or b".fecd" in path:
            return process, None
        require(path.startswith(b"inbox/tree/"), DESTRUCTION, f"{process} touches {path!r}")
        return process, path.removeprefix(b"inbox/tree/")

    def _on_rename(self, node: Node) -> None:
        process, name = self._name_of(node)
        if name is not None:
            self.seen["files mirrored"] += 1
            known = (name, node.mtime_ns, bytes(node.data)) in self.source.states
            require(known, BYTES, f"{process} gives the name {name!r} to other bytes")
            durable = stat.S_ISLNK(node.mode) or node.durable_data == node.data
            require(durable, CLAIMS, f"{name!r} is named before it is durable")

    def _on_unlink(self, node: Node) -> None:
        process, name = self._name_of(node)
        if name is None:
            return
        self.seen["deletions"] += 1
        own = any((each + b"/").startswith(b"tree/" + name + b"/") for each in _OWN)
        allowed = (own or name in self.source.removed) and not name.endswith(_EXCLUDED)
        require(allowed, DESTRUCTION, f"{process} deletes {name!r}, which must stay")
        replaced = (name, not node.is_directory) in self.source.kinds
        allowed = self.flags[process.host]["delete"] or replaced
        require(allowed, DESTRUCTION, f"{process} deletes {name!r} without --delete")

    def _on_end(self, process: Process) -> None:
        """A sender that says that all are level is right, unless something has changed since."""
        settings = process.settings
        if process.receives or process.status != 0 or settings.watch or not settings.receivers:
            return
        for host in self.flags if self.source.changed_at < process.started else ():
            untouched = not (self.meddlers[host].touched_inbox or self.meddlers[host].removed_id)
            if untouched and not any(other.removed_id for other in self.meddlers.values()):
                self.seen["confirmations"] += 1
                faults = self._faults(host)
                require(not faults, CLAIMS, f"{process} exits 0, and {host.name} has {faults}")

    def _run_hook(self, process: Process, path: str) -> asyncio.Future[int]:
        def work() -> None:
            if path.endswith("/inbox/tree"):
                self.seen["hooks"] += 1
                tree = process.host.root.find(b"inbox/tree")
                self.seen_by_hook[process.host].append(_describe(tree))

        return self.start_hook(process, work)
