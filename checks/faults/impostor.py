"""In a signed schedule another host has the shared key, hears all, and sends files of its own.

They have an honest transfer's names, content id, part ids and series. Some also go under that
transfer's id and session. Its packets reach each receiver at once and unharmed.
"""

import random
from collections import Counter
from dataclasses import replace
from typing import Any

from checks.faults.nodes import Node
from checks.faults.rules import TRUST, require
from checks.faults.world import Process, World
from fecd.engine.send.coding import Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.content import MemoryContent
from fecd.engine.send.files.sender import FileSender
from fecd.net.address import Address
from fecd.wire.control import Notice, SeriesInfo, draft_control
from fecd.wire.header import HEADER, Kind
from fecd.wire.manifest import EntryType
from fecd.wire.packets import finish
from fecd.wire.sealing import new_session
from rig.impostor import IMPOSTORS, kind_of, messages_in
from tests.pair import datagrams_of

_ADDRESS = Address("192.0.2.4", 5000)
_MARK = b"impostor"
"""The impostor's files have nothing but this."""
_MOST_TRANSFERS = 6
"""It imitates this many transfers, which keeps a schedule quick."""
_FAR_AHEAD = 4_000_000_000 * 10**9
"""This time, in nanoseconds, would bar every honest file if it got into a ledger."""


class Impostor:
    def __init__(self, world: World, seen: Counter[str], *, spoils: bool) -> None:
        """If it `spoils`, it also mixes in data that can keep honest blocks from decoding."""
        self._world, self._seen, self._spoils = world, seen, spoils
        self._chance = random.Random(f"impostor {world.seed}")
        self._series_infos: dict[int, SeriesInfo | None] = {}
        """This has each transfer that it has heard."""
        self.spoiled: set[int] = set()

    def overhear(self, process: Process, datagram: bytes, to: Address) -> None:
        require(to != _ADDRESS, TRUST, f"{process} answers the impostor")
        engine = None if process.receives else process.daemon.runner.engine
        number = HEADER.unpack_from(datagram)[6]
        if engine is None or engine.identity.transfer != number:
            return
        if number not in self._series_infos and len(self._series_infos) < _MOST_TRANSFERS:
            self._series_infos[number] = None
            for _ in range(self._chance.randint(1, 2)):
                delay = self._chance.choice([0, 0.03, 0.1, 0.5, 2])
                self._world.clock.at(self._world.clock.now + delay, self._imitate, engine, to)
        if kind_of(datagram) == Kind.SERIES_INFO and self._series_infos.get(number, True) is None:
            [(_, _, message, _)] = messages_in([datagram], engine.identity)
            self._series_infos[number] = SeriesInfo.unpack(message)

    def _imitate(self, honest: Any, to: Address) -> None:
        chance, number = self._chance, honest.identity.transfer
        how = chance.choice(list(IMPOSTORS))
        who = replace(honest.identity, signing_key=IMPOSTORS[how])
        mixed = chance.random() < 0.5
        if not mixed:
            session = new_session(_FAR_AHEAD, chance.randbytes(8))
            who = replace(who, transfer=chance.getrandbits(32), session=session)
        packets = self._transfer_like(honest, who)
        if mixed and who.signing_key and self._spoils and chance.random() < 0.5:
            self.spoiled.add(number)
            self._seen["transfers spoiled"] += 1
        elif mixed and who.signing_key:
            packets = [packet for packet in packets if kind_of(packet) != Kind.FILES]
        elif chance.random() < 0.2:  # No block of it can be decoded.
            packets = [p for p in packets if kind_of(p) != Kind.FILES or not any(p[16:20])]
        self._seen["impostures"] += 1
        self._world.log("impostor", f"imitates {number:08x} as {who.transfer:08x}, {how}")
        self._world.network.inject(packets, _ADDRESS, to)

    def _transfer_like(self, honest: Any, who: TransferIdentity) -> list[bytes]:
        """Returns a poll and then a whole transfer, which claims that all earlier ones are over."""
        entries = (item.entry._replace(holes=None) for item in honest.content.items)
        files = {
            entry._replace(size=len(data)): data
            for entry in entries
            if entry.type == EntryType.FILE
            for data in [_MARK * self._chance.choice([4, 600])]
        }
        size = block_size(honest.coding, who.form)
        content = MemoryContent(files or {item.entry: b"" for item in honest.content.items}, size)
        content.id, content.part_ids = honest.content.id, honest.content.part_ids
        if info := self._series_infos[honest.identity.transfer]:
            info = info._replace(number=info.number + 9, oldest=info.number + 9, cross=None)
        sender = FileSender(content, who, honest.coding, Pacing(1e9), SendCounters(), 1, None, info)
        poll = Notice(Kind.FILES, total=content.layout.generations, content=content.id, share=1.0)
        draft = draft_control(who.sealer(), who.transfer, 0, poll, signing_key=who.signing_key)
        return finish([draft], 0).datagrams() + datagrams_of(sender)

    def check_rename(self, node: Node) -> None:
        require(_MARK not in node.data, TRUST, f"{self._world.running} names the impostor's file")

    def check_outputs(self) -> None:
        for process in self._world.processes:
            require(_MARK not in process.output, TRUST, f"{process} writes the impostor's bytes")
