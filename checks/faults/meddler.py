"""Another program on a receiver's host, which removes and changes things."""

import random
import re

from checks.faults.nodes import Node
from checks.faults.world import Host, World

_STATE = b".fecd"


class Meddler:
    def __init__(self, world: World, host: Host, chance: random.Random) -> None:
        self._world, self._disk, self._host, self._chance = world, world.disk, host, chance
        self.touched: dict[Node, float] = {}
        """When each file in the inbox was first removed or changed."""
        self.held: dict[Node, tuple[float, bytes]] = {}
        """When each was last removed or changed, and what it held until then."""
        self.touched_state = self.touched_inbox = False
        self.removed_id = False
        """Or changed it. With other addresses, the receiver is then a new one."""
        self._copies: dict[bytes, bytes] = {}

    def _files(self, *, state: bool) -> list[tuple[bytes, Node]]:
        root = self._host.root
        return [
            (path, node)
            for path, node in root.walk()
            if not node.is_directory and state == (_STATE in path.split(b"/"))
        ]

    def _note(self, path: bytes, node: Node, what: str) -> None:
        self._world.log(self._host.name, f"another program {what} {path.decode()}")
        for inner_path, inner in [(path, node), *node.walk(path + b"/")]:
            self.removed_id |= inner_path == b"inbox" or b"/receiver-" in inner_path
            self.touched_state |= _STATE in inner_path.split(b"/")
            if _STATE not in inner_path.split(b"/"):
                self.touched_inbox = True
                self.touched.setdefault(inner, self._world.clock.now)
                self.held[inner] = self._world.clock.now, bytes(inner.data)

    def remove(self, path: bytes) -> None:
        """For good: no power cut brings it back."""
        root, name = self._host.root, path.rpartition(b"/")[2]
        if (node := root.find(path)) and (parent := root.parent_of(path)):
            self._note(path, node, "removes")
            self._disk.remove(parent, name)
            parent.durable_entries.pop(name, None)

    def consume(self, path: bytes) -> None:
        """As a hook may, which is no interference."""
        before = self.touched_inbox
        self.remove(path)
        self.touched_inbox = before

    def _change(self, path: bytes, node: Node) -> None:
        chance, mtime_ns = self._chance, node.mtime_ns
        how = chance.choice(["shortens", "overwrites", "quietly overwrites", "restores", "touches"])
        if _STATE not in path and self._world.running:  # in mid-delivery only times can show it
            how = how.removeprefix("quietly ")
        self._note(path, node, how)
        old = bytes(node.data)
        if how == "shortens":
            node.resize(chance.randint(0, len(old)))
        elif how == "restores":
            node.resize(0)
            node.write(0, self._copies.get(path, b""))
        elif how != "touches":
            node.write(chance.randint(0, len(old)), chance.randbytes(chance.randint(1, 600)))
            node.resize(len(old) if old and how.startswith("quietly") else len(node.data))
        self._copies[path] = old
        self._disk.touch(node)
        if how.startswith("quietly"):
            node.mtime_ns = mtime_ns

    def harm_state(self) -> None:
        files, roll = self._files(state=True), self._chance.random()
        if roll < 0.12:
            self.remove(b"inbox/" + _STATE)
        elif files and roll < 0.4:
            self.remove(self._chance.choice(files)[0])
        elif files := [file for file in files if not file[0].endswith(b".sqlite")]:
            data = [file for file in files if re.search(rb"\.(data|\d+)$", file[0])]
            self._change(*self._chance.choice(self._chance.choice([files, data or files])))

    def harm_a_copy(self) -> None:
        """Change one of the small files that have been checked, and wait for their names."""
        if copies := [file for file in self._files(state=True) if b".copies/" in file[0]]:
            self._change(*self._chance.choice(copies))

    def harm_inbox(self) -> None:
        files, roll = self._files(state=False), self._chance.random()
        if roll < 0.1:
            self.remove(b"inbox")
        elif roll < 0.45:
            for name in list((self._host.root.find(b"inbox") or self._host.root).entries):
                if name != _STATE:
                    self.remove(b"inbox/" + name)
        elif files and roll < 0.8:
            self.remove(self._chance.choice(files)[0])
        elif files:
            self._change(*self._chance.choice(files))
