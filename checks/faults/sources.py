"""The files that are sent, every version that they have had, and the transfers that carry them."""

import random
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from checks.faults.environment import LARGE
from checks.faults.seams import KEY
from checks.faults.world import Host, Process, World
from fecd.kernels.batch import Batch
from fecd.wire.control import Report, open_reports, report_context
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.header import AGAIN, COMPRESSED, HEADER, SEALED, SIGNED, Kind
from fecd.wire.manifest import EntryType

_CERTAIN_SURPLUS = {"rlc": 32, "rlc256": 3}
"""With this many packets beyond K, a generation is short of rank once in 4 billion times."""
_FEW_SYMBOLS = bytes(range(4)) * 64
"""Noise shrinks to a quarter once it is translated by this table."""


class Edition(NamedTuple):
    """One version of a file."""

    name: bytes
    mtime_ns: int
    data: bytes


@dataclass(eq=False)
class Transfer:
    sender: Process
    engine: Any
    started: float
    files: list[Edition]
    """In the order named."""
    heard: dict[Process, "Heard"] = field(default_factory=dict)

    @property
    def content(self) -> bytes:
        """Returns the id by which a receiver knows its content."""
        signer = self.engine.identity.signing_key
        return bytes(self.engine.content.id + (signer.public if signer else b""))


@dataclass
class Heard:
    """The intact packets of a transfer that reached one process."""

    notices: int = 0
    series_infos: int = 0
    """Those that followed a notice."""
    series_info_known: bool = False
    """Before any data."""
    packets: set[tuple[int, int]] = field(default_factory=set)
    enough_at: float | None = None
    """When every generation had become certain to decode."""
    sources: Counter[int] = field(default_factory=Counter)
    counts: Counter[int] = field(default_factory=Counter)
    decodable: set[int] = field(default_factory=set)


class Sources:
    def __init__(self, world: World, chance: random.Random) -> None:
        self._world, self._disk, self._chance = world, world.disk, chance
        self.editions: dict[bytes, list[Edition]] = {}
        self.transfers: dict[int, Transfer] = {}
        self.spoiled: set[int] = set()
        """No number of packets is certain to be enough for these transfers."""
        self.sizes = [0, 30, 700, 2500, LARGE - 1, LARGE, 6000, 11_000]

    def write(
        self, host: Host, name: bytes, *, in_place: bool = False, image: bool = False
    ) -> None:
        """An `image` is long enough to be streamed, and has runs of zeros."""
        chance, directory = self._chance, host.root
        *parents, base = name.split(b"/")
        for depth, parent in enumerate(parents, 1):
            if parent not in directory.entries:
                self._disk.mkdir(b"/".join([host.path.encode(), *parents[:depth]]))
            directory = directory.entries[parent]
        size = chance.choice(self.sizes)
        if not (in_place and base in directory.entries):
            directory.entries.pop(base, None)
            self._disk.close(self._disk.open(host.path.encode() + b"/" + name, 0o101, 0o644))
        node = directory.entries[base]
        node.data = bytearray(chance.randbytes(size))
        if image:
            makers = chance.choice([[bytes], [bytes, chance.randbytes, chance.randbytes]])
            runs = (chance.choice(makers)(chance.choice([300, 1900, 4500])) for _ in range(10))
            node.data = bytearray(b"".join(runs))
        if self._world.compressed:
            start, end = sorted(chance.randint(-size, 2 * size) for _ in range(2))
            text = slice(max(start, 0), max(end, 0))
            node.data[text] = node.data[text].translate(_FEW_SYMBOLS)
        self._disk.touch(node)
        self._disk.touch(directory)
        self.editions.setdefault(name, []).append(Edition(name, node.mtime_ns, bytes(node.data)))
        self._world.log(host.name, f"{name.decode()} gets {len(node.data)} bytes")

    def note_sent(self, process: Process, datagram: bytes) -> None:
        transfer = HEADER.unpack_from(datagram)[6]
        engine = process.daemon.runner.engine
        if transfer not in self.transfers and engine and engine.identity.transfer == transfer:
            entries = [item.entry for item in engine.content.items]
            files = [
                next(e for e in self.editions[entry.name] if e.mtime_ns == entry.mtime_ns)
                for entry in entries
                if entry.type == EntryType.FILE
            ]
            self.transfers[transfer] = Transfer(process, engine, self._world.clock.now, files)
            self._world.log(process, f"begins {transfer:08x}: {[e.name.decode() for e in files]}")

    def note_arrival(self, process: Process, datagram: bytes) -> None:
        _, kind, _, _, k, _, number, generation, index, *_ = HEADER.unpack_from(datagram)
        if not process.receives or number not in self.transfers:  # or an idle watcher's outlook
            return
        transfer = self.transfers[number]
        kind &= ~(SIGNED | COMPRESSED)
        heard = transfer.heard.setdefault(process, Heard())
        heard.notices += kind & ~SEALED == Kind.NOTICE
        heard.series_infos += kind & ~(SEALED | AGAIN) == Kind.SERIES_INFO and heard.notices > 0
        heard.series_info_known |= (
            kind & ~SEALED == Kind.SERIES_INFO and heard.notices > 0 and not heard.packets
        )
        if kind & ~(SEALED | AGAIN) == Kind.FILES and (generation, index) not in heard.packets:
            heard.packets.add((generation, index))
            heard.counts[generation] += 1
            heard.sources[generation] += index < k
            plenty = k + _CERTAIN_SURPLUS[transfer.engine.coding.code]
            if heard.sources[generation] == k or heard.counts[generation] >= plenty:
                heard.decodable.add(generation)
            whole = len(heard.decodable) == transfer.engine.content.layout.generations
            if whole and number not in self.spoiled:
                heard.enough_at = heard.enough_at or self._world.clock.now

    def answers_call(self, datagram: bytes) -> bool:
        """Says whether a receiver's packet answers a roll call, which is of no transfer."""
        *_, number, _, counter, _, _ = HEADER.unpack_from(datagram)
        return number not in self.transfers and not counter

    def report_in(self, datagram: bytes) -> tuple[Transfer, Report]:
        number = HEADER.unpack_from(datagram)[6]
        transfer = self.transfers[number]
        identity = transfer.engine.identity
        context = report_context(number, identity.sealer().session)
        [report] = open_reports(
            Batch.of([datagram]), identity.key and KEY, context, FragmentJoiner()
        )
        return transfer, report

    def heard_by(self, process: Process) -> list[Transfer]:
        return [transfer for transfer in self.transfers.values() if process in transfer.heard]
