"""The target of checks/fuzz.py for fragments, and for packets that are off their length."""

import random
from pathlib import Path

from fecd.kernels.batch import Batch
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.control import open_reports, report_context
from fecd.wire.fragments import FragmentJoiner, split
from fecd.wire.header import HEADER, HEADER_SIZE, KIND_MASK, Header, Kind
from fecd.wire.inner import protect
from fecd.wire.lengths import SLACK
from fecd.wire.packets import finish
from rig.impostor import HONEST, trusting
from tests import golden
from tests.pair import Station, identity


def _forge(packet: bytes, chance: random.Random) -> list[bytes]:
    """Returns fragments with good checks, which are like a real one or make up a false message."""
    _, kind, code, left, k, _, transfer, generation, index, _, _ = HEADER.unpack_from(packet)
    header, payload = Header(kind, transfer, generation, index, code, k, left), packet[28:-4]
    junk = chance.randbytes(chance.choice([1, 3, 4, 5, 130, 1500]))
    if chance.random() < 0.3:
        whole = header._replace(kind=chance.randrange(256), code=0, left=0).draft(junk)
        return finish(split(whole, 160), 0).datagrams() if len(whole) > 160 else []
    field = chance.choice(["code", "left", "k"])
    header = header._replace(**{field: chance.choice([0, 1, 19, 35, chance.randrange(256)])})
    return finish([header.draft(chance.choice([payload, payload[:4] + junk, junk]))], 0).datagrams()


def _slip(packet: bytes, chance: random.Random) -> bytes:
    if chance.random() < 0.3:
        packet = protect(Batch.of([packet]), chance.randint(1, 8)).data.tobytes()
    at = chance.choice([HEADER_SIZE, len(packet) - 1, chance.randrange(len(packet))])
    dropped, added = (chance.choice([0, 0, 1, 1, 2, SLACK, SLACK + 1]) for _ in range(2))
    return packet[:at] + chance.randbytes(added) + packet[at + dropped :]


def fuzz_fragments(seed: int, root: Path) -> None:
    """Forged and slipped packets come first, and must not spoil a clean sending after them."""
    chance = random.Random(seed)
    name = chance.choice(golden.FRAGMENTS)
    packets, key = golden.read(name), golden.key_of(name)
    fragments = [packet for packet in packets if packet[1] & KIND_MASK == Kind.FRAGMENT]
    bad = [forged for packet in fragments * 3 for forged in _forge(packet, chance)]
    tiny = finish([Header(Kind.NOTICE, 1).draft(bytes(size)) for size in (0, 1, 2)], 0)
    bad += [_slip(packet, chance) for packet in packets + tiny.datagrams()]
    chance.shuffle(bad)
    keyring = trusting(key, HONEST)
    store = DirectoryStore(root, keyring=keyring, asks=True)
    station = Station(seed=golden.CLEARED, store=store, keyring=keyring, feedback=True)
    for packet in bad:  # alone in its buffer, so that a bounds check sees any excess
        station.carry(Batch.of([packet]), 0.0)
    station.feed(packets * 3).settle(seconds=4)
    delivered = [path.read_bytes() for path in root.glob("first")]
    assert delivered == [golden.TEXT[:100]], "the file is not delivered"
    store.close()

    context = report_context(0x5678EF01, identity(0x5678EF01).session)
    reports = open_reports(Batch.of(bad + packets[-2:] * 2), key, context, FragmentJoiner())
    assert {report.needs for report in reports} == {golden.NEEDS}
