"""Fuzzes signed transfers, at a receiver that trusts one signer."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fecd.engine.send.coding import Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.stdout.store import StdoutStore
from fecd.wire.block import Block, digest_of
from fecd.wire.control import SeriesInfo
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.header import HEADER, HEADER_SIZE, SEALED, SIGNED, Kind
from fecd.wire.keyring import Keyring
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.packets import finish
from rig.forgery import Forger
from rig.impostor import (
    HONEST,
    IMPOSTORS,
    blocks_in,
    kind_of,
    messages_in,
    packet_of,
    packets_of,
    trusting,
)
from tests.pair import KEY, Station, coding, datagrams_of, identity, impairment, noise, shipment_of

_MEMORY = 8 << 20
_HOW = coding("rlc256", 4, 1.0, 512, 2)
_GOOD = {b"a": noise(6000), b"b": noise(300, 1)}
_EVIL = {name: noise(len(data), 2) for name, data in _GOOD.items()}
_TOKEN = b"shipment"


def _sender(files: dict[bytes, bytes], who: TransferIdentity) -> FileSender:
    """Whoever sends the shipment, it has the same layout."""
    entries = {Entry(EntryType.FILE, 0o644, 0, len(d), name): d for name, d in files.items()}
    size = block_size(_HOW, who.form._replace(signed=True))
    content = shipment_of(entries, size, _TOKEN, confirmed=False)
    spare = block_size(_HOW, who.form) - size
    how = coding("rlc256", _HOW.k, 1.0, _HOW.packet_size - spare // _HOW.k, 2)
    layout = CrossLayout(content.layout.generations, how.k, how.width, 1, 1, 3, how.k)
    cross, series_info = CrossEncoder(layout, who.transfer, None), SeriesInfo(1, 1, oldest=1)
    return FileSender(content, who, how, Pacing(1e8), SendCounters(), 1, None, series_info, cross)


def _forgeries(forger: Forger, who: TransferIdentity, honest: list[bytes]) -> Iterator[list[bytes]]:
    """Yields what a holder of the shared key can make of an honest transfer, or of nothing."""
    chance, blocks, messages = forger.random, blocks_in(honest, who), messages_in(honest, who)

    def changed(raw: bytes) -> bytes:
        return chance.choice([raw, forger.mutate(raw)[: len(raw)].ljust(len(raw))])

    while True:
        false = replace(who, transfer=chance.choice([who.transfer, who.transfer, 2]))
        kind, counter, message, proof = chance.choice(messages)
        match chance.randrange(4):
            case 0:
                pieces = [chance.choice([each, forger.mutate(each)]) for each in (message, proof)]
                yield [packet_of(false, chance.choice([kind, Kind.NOTICE]), counter, pieces)]
            case 1:
                signer = chance.choice(list(IMPOSTORS.values()))
                false, message = replace(false, signing_key=signer), forger.mutate(message)
                proofs = false.sealer().prove(signer, kind, [(counter, message)]) if signer else []
                yield [packet_of(false, kind, counter, [message, *proofs])]
            case 2:
                head, data, proof, *_ = chance.choice(blocks)
                data = changed(bytes(data))
                head = head._replace(digest=chance.choice([head.digest, digest_of(data)]))
                block = Block(head, data, changed(proof))
                yield packets_of(
                    block, false, _HOW.payload, chance.choice([None, forger.number(8)])
                )
            case _:
                raw = bytearray(forger.datagram().ljust(HEADER_SIZE + 5))
                raw[1] |= SIGNED | SEALED * (who.key is not None)
                yield finish([bytes(raw)], forger.number(32)).datagrams()


def _station(out: Path, keyring: Keyring, seed: int, *, piped: bool) -> Station:
    store = StdoutStore(out) if piped else DirectoryStore(out, keyring=keyring, asks=True)
    station = Station(
        None, seed, store=store, keyring=keyring, feedback=True, memory=_MEMORY, single=piped
    )
    station.apply([] if piped else store.recover(), 0.0)
    return station


def _leave_state(out: Path, forger: Forger, who: TransferIdentity, honest: FileSender) -> None:
    """Before the receiver trusts anyone, an impostor sends under the honest shipment's ids."""
    chance, station = forger.random, _station(out, Keyring.of(who.key), 0, piped=False)
    signer = chance.choice(list(IMPOSTORS.values()))
    sender = _sender(_EVIL, identity(3, who.key, 1 << chance.randint(61, 63), signer))
    sender.content.id = chance.choice([sender.content.id, honest.content.id])
    sender.content.part_ids[:] = honest.content.part_ids
    loss = chance.choice([0, 0.5, 0.7])
    station.feed([packet for packet in datagrams_of(sender) if chance.random() >= loss])
    station.store.close()
    for name in _EVIL:
        (out / name.decode()).unlink(missing_ok=True)


def _check(station: Station, out: Path, *, owed: bool) -> None:
    found = {os.fsencode(p.name): p.read_bytes() for p in out.iterdir() if p.name != ".fecd"}
    whole = b"".join(_GOOD.values())
    assert found.items() <= _GOOD.items(), "a wrong file was delivered"
    assert whole.startswith(station.output), "a wrong byte was delivered"
    assert found == _GOOD or station.output == whole or not owed, "a good file was not delivered"


def fuzz_signed(seed: int, root: Path) -> None:
    """Forges messages, proofs and blocks among the packets of a signed shipment.

    They can spoil its transfer, and then the same shipment must still get through in another.
    """
    out, forger = root / "out", Forger(seed, [1, 2])
    out.mkdir()
    chance, key, piped = forger.random, KEY if seed % 2 else None, seed % 3 == 0
    who = identity(1, key, signing_key=HONEST)
    sender = _sender(_GOOD, who)
    if not piped and chance.random() < 0.7:
        _leave_state(out, forger, who, sender)
    honest, station = datagrams_of(sender), _station(out, trusting(key, HONEST), seed, piped=piped)
    station.path.change(impairment(ber=chance.choice([0, 0, 1e-4])))
    forgeries, absent = _forgeries(forger, who, honest), (Kind.FILES, chance.randrange(8))
    for number, packet in enumerate(honest):
        now, lost = number / 50, (kind_of(packet), HEADER.unpack_from(packet)[7]) == absent
        station.feed([*next(forgeries), *next(forgeries), *[packet] * (not lost)], now)
        station.step(now)
        assert 0 <= station.engine.memory.used <= 2 * _MEMORY
    _check(station, out, owed=False)
    if not piped and chance.random() < 0.5:
        station.engine.conclude(now)
        station.react(now)
        station.store.close()
        for path in sorted(out.glob(".fecd/*/*/*.proofs")):
            path.write_bytes(forger.mutate(path.read_bytes()))
        station = _station(out, trusting(key, HONEST), seed, piped=False)
    station.path.change(impairment())
    again = _sender(_GOOD, identity(9, key, signing_key=HONEST))
    station.feed(datagrams_of(again), now).settle(now)
    _check(station, out, owed=True)
    station.store.close()
