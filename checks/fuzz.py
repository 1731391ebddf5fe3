"""Fuzzes every parser of ours through the code that uses it. Run it with NUMBA_BOUNDSCHECK=1.

Each round is a function of its seed, and raises if anything crashes or breaks a promise.
"""

import argparse
import contextlib
import faulthandler
import math
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

from blake3 import blake3

import fecd
from checks.fuzz_compressed import fuzz_compressed
from checks.fuzz_fragments import fuzz_fragments
from checks.fuzz_inner import fuzz_inner
from checks.fuzz_mirror import fuzz_mirror
from checks.fuzz_signed import fuzz_signed
from checks.fuzz_windows import fuzz_tunnel, fuzz_window
from fecd.daemons.send.fleet.stored import StoredRoster
from fecd.daemons.send.fleet.view import FleetView
from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.holdings import Amount
from fecd.engine.feedback.poller import Poller
from fecd.engine.feedback.roster import Roster
from fecd.engine.feedback.shipment_goal import ShipmentGoal
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.sender import FileSender
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.patterns import Patterns
from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.limits import StorageLimits
from fecd.storage.resources import Resources
from fecd.storage.source.content import FileContent
from fecd.storage.source.queue import Queue, Shipment, ShipmentStage
from fecd.storage.source.scan import Item, is_unchanged, scan
from fecd.storage.source.stored_hosts import StoredHost
from fecd.storage.stdout.store import StdoutStore
from fecd.wire.block import Form
from fecd.wire.control import SeriesInfo
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.header import HEADER, Kind
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.part_ids import PartIds
from fecd.wire.shipment import shipment_id, token_of
from rig.forgery import Forger
from tests.pair import (
    Station,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    poll_settings,
    shipment_of,
    sparse,
    unpacked,
)

_MEMORY = 8 << 20
_FILES = {b"good/a": noise(9000), b"good/b": noise(300, 1)}
_IMAGE_SIZE, _EXTENTS = 1 << 20, {5000: noise(4000), 900_000: noise(3000, 1)}
_UNFORGED = 4
"""The first transfer id that the forger does not use."""
_SMALL = coding(k=8, redundancy=2, packet_size=256)
_DISK = 1 << 20
_ROWS_HEAD, _ROWS_CHECK = 54, 8
"""Bytes of a `.rows` file's head, and of each of its two checks."""
_KERNELS = ("repair", "receive", "stream-receive", "window-receive", "inner-receive", "chunks")
_ROUND_SECONDS, _PEAK_KIB = 600, 1 << 20
"""Beyond these a round has hung, or has grown without bound. Both leave room for the compiler."""


def _check_output(root: Path, *, owed: bool = True) -> None:
    assert os.listdir(root) == ["out"], "something was written outside"
    for name, data in _FILES.items():
        path = root / "out" / name.decode()
        assert path.exists() or not owed, "a good file was not delivered"
        assert not path.exists() or path.read_bytes() == data, "a wrong file was delivered"


def fuzz_receiver(seed: int, root: Path) -> None:
    """Headers, notices, blocks, manifests and records, among the packets of a good transfer.

    Forgeries with its own id can spoil it, and then a second transfer must still get through.
    """
    (root / "out").mkdir()
    forger = Forger(seed)
    code = forger.random.choice(["rlc", "rlc256", "rm"])
    transfer, ber = 1 + seed % 4, forger.random.choice([0, 1e-3])
    sender = file_sender(_FILES, coding(code, 8, 2, 256), identity(transfer))
    station = Station(
        impairment(ber=ber),
        seed,
        store=DirectoryStore(root / "out"),
        feedback=True,
        memory=_MEMORY,
        ordered=seed % 2 == 0,
    )
    for number, datagram in enumerate(datagrams_of(sender)):
        now = number / 50
        station.feed([forger.datagram() for _ in range(8)] + [datagram], now)
        station.step(now)
        assert 0 <= station.engine.memory.used <= 2 * _MEMORY
    station.settle(now)
    _check_output(root, owed=transfer == _UNFORGED and not ber)
    _send_once_more(station, now + 3)
    _check_output(root)


def _through_an_outage(chance: random.Random, transfer: int) -> tuple[CrossLayout, list[bytes]]:
    """A transfer with any cross code, less one generation and a share of the other packets."""
    how = coding(chance.choice(["rlc", "rlc256", "rm"]), chance.randint(3, 12), 0.25, 256)
    content = content_of(_FILES, block_size(how, Form()))
    total, cross_k = content.layout.generations, chance.randint(2, how.k)
    spans, stripes, carriers = chance.randint(1, 2), chance.randint(1, 2), chance.randint(2, 8)
    layout = CrossLayout(total, how.k, how.width, spans, stripes, carriers, cross_k)
    series_info = chance.choice([None, SeriesInfo(1, 1, resends=True, oldest=1)])
    setup = identity(transfer), how, Pacing(100e6), SendCounters()
    cross = CrossEncoder(layout, transfer, None)
    sender = FileSender(content, *setup, series_info=series_info, cross=cross)
    absent, loss = (Kind.FILES, chance.randrange(total)), chance.choice([0, 0.1, 0.3])

    def arrives(datagram: bytes) -> bool:
        _, kind, *_, generation, _, _, _ = HEADER.unpack_from(datagram)
        return (kind, generation) != absent and chance.random() >= loss

    return layout, list(filter(arrives, datagrams_of(sender)))


def fuzz_rebuild(seed: int, root: Path) -> None:
    """Forges series info, sizes and cross packets for a transfer that has a generation to rebuild.

    In one round of three the forged series info comes first, so its layout is the one believed.
    """
    out, forger = root / "out", Forger(seed, [1])
    out.mkdir()
    layout, datagrams = _through_an_outage(forger.random, 1)
    if seed % 3 == 0:
        layout = forger.layout(layout)._replace(total=layout.total)
        datagrams = [datagram for datagram in datagrams if datagram[1] != Kind.SERIES_INFO]
    forger.layouts[1], forgeries = layout, forger.random.choice([0, 1, 4])
    link = impairment(ber=forger.random.choice([0, 0, 3e-4]))
    station = Station(
        link, seed, store=DirectoryStore(out, quota=_DISK), memory=_MEMORY, started=-1.0
    )
    for number, datagram in enumerate(datagrams):
        now = number / 50
        forged = [forger.about_cross_code(1) for _ in range(forgeries)]
        station.feed([datagram, *forged, forger.about_cross_code(2)], now)
        station.step(now)
        assert 0 <= station.engine.memory.used <= 2 * _MEMORY
    station.settle(now)
    assert sum(path.stat().st_size for path in out.rglob("*.rows")) <= _DISK, "over the limit"
    _check_output(root, owed=False)
    _send_once_more(station, now + 3)
    _check_output(root)


def _send_once_more(station: Station, now: float) -> None:
    """Over a clean link, as a new transfer, after which the receiver stops."""
    station.path.change(impairment())
    station.feed(datagrams_of(file_sender(_FILES, _SMALL, identity(_UNFORGED + 1))), now)
    station.engine.conclude(now + 7)
    station.react(now)
    station.store.close()
    assert station.engine.memory.used == 0, "memory was not given back"


def fuzz_rows(seed: int, root: Path) -> None:
    """The packets that a receiver kept on disk: cut short, damaged, renamed, or wrong but whole."""
    out, forger = root / "out", Forger(seed)
    out.mkdir()
    _, datagrams = _through_an_outage(forger.random, _UNFORGED)
    first = Station(store=DirectoryStore(out)).feed(
        datagrams
    )  # it gets no tick, so it rebuilds nothing
    first.engine.conclude(0.0)
    first.react(0.0)
    first.store.close()
    for path in sorted(out.glob(".fecd/*/*/*.rows")):
        if forger.random.random() < 0.3:
            _harm_rows(path, forger)
    station = Station(store=DirectoryStore(out), memory=_MEMORY)
    station.apply(station.store.recover(), 0.0)
    _check_output(root, owed=False)
    station.feed(datagrams).settle()
    _check_output(root, owed=False)
    _send_once_more(station, 3.0)
    _check_output(root)


def _harm_rows(path: Path, forger: Forger) -> None:
    raw, chance = path.read_bytes(), forger.random
    head, body = raw[:_ROWS_HEAD], raw[_ROWS_HEAD + _ROWS_CHECK : -_ROWS_CHECK]
    if chance.random() < 0.5:
        head = forger.mutate(head)
    else:  # the indexes come first, so a short stretch is worth as much as the rest
        cut = chance.choice([16, len(body)])
        body = forger.mutate(body[:cut]) + body[cut:]
    whole = head + blake3(head).digest(_ROWS_CHECK) + body + blake3(head + body).digest(_ROWS_CHECK)
    truncated = raw[: chance.randrange(len(raw))]
    path.write_bytes(chance.choice([truncated, forger.mutate(raw), whole, whole]))
    if chance.random() < 0.1:
        path.rename(path.with_stem(f"{_UNFORGED:08x}-{forger.number(32)}"))


def fuzz_sender(seed: int, _: Path) -> None:
    """Reports."""
    forger = Forger(seed)
    settings = poll_settings(forger.random.choice([None, 1, 50]), 10, 1e8, 11824, adapt_first=True)
    roster, sender = settings.roster, file_sender(_FILES, _SMALL, poller=Poller(settings))
    roster.set_loads({1: Amount(1, 1000), 2: Amount(1, 10)})
    roster.begin_offer([1, 2], generations=3, packet_bytes=100)
    view = FleetView(roster, time)
    station, on_request = Station(), False
    for step in range(200):
        if batch := sender.poll_transmit(step / 100):
            station.carry(batch, step / 100)
        reports = [forger.report(sender.identity.transfer), forger.datagram()]
        sender.handle_batch(Batch.of(reports), step / 100)
        on_request |= sender.poller.all_resumed
        assert 0 < sender.rate <= 100e6
    for host in view.hosts():
        assert host.name.isprintable() and 0 <= host.behind_bytes <= 1010
        assert all(0 <= (share or 0) <= 1 for share in (host.loss, host.repair))
    assert all(problem.text.isprintable() for problem in view.problems())
    for step in range(200, 1000):
        if station.has(sender) or sender.finished:
            break
        if batch := sender.poll_transmit(step / 100):
            station.carry(batch, step / 100)
    # Reports may say that no more is wanted, and this station does not answer polls.
    excused = sender.poller.confirmed or on_request or sender.held_back
    assert station.has(sender) or excused, "the sender left a receiver short"


def fuzz_resume(seed: int, root: Path) -> None:
    """The state of a partial transfer, and the journal."""
    out, forger = root / "out", Forger(seed)
    out.mkdir()
    files = {b"many/%d" % number: b"" for number in range(1024)} if seed % 20 == 0 else {}
    datagrams = datagrams_of(file_sender(files | _FILES, _SMALL))
    store = DirectoryStore(out, owes=PendingAction.EVENT | PendingAction.HOOK)
    Station(store=store).feed(datagrams[: -forger.random.randrange(100, 160)])
    store.close()
    for path in sorted([*out.glob(".fecd/*/*/*"), *out.glob(".fecd/*/*.owed")]):
        raw = path.read_bytes()
        for _ in range(forger.random.randrange(4)):
            raw = forger.mutate(raw)
        path.unlink()  # a new file, which no lock of the first store is on
        path.write_bytes(raw)
        if forger.random.random() < 0.1:
            path.rename(
                path.with_name(forger.random.choice(["x.done", "0.done", "7.note", "7.heads"]))
            )
    for _ in range(2):
        store = DirectoryStore(out, owes=PendingAction.EVENT | PendingAction.HOOK)
        store.recover()
        Station(store=store).feed(datagrams[:1]).feed(datagrams[1:])
        store.close()
    _check_output(root)


def fuzz_library(seed: int, _: Path) -> None:
    """`encode` with any settings, and a `Decoder` that gets forgeries and wrong lengths too."""
    forger, decoder, taken = Forger(seed), fecd.Decoder(), []
    chance = forger.random
    data = noise(chance.randrange(5000), seed)
    for packet in fecd.encode(
        data,
        code=chance.choice(["rlc", "rlc256", "rm"]),
        generation=chance.randint(1, 40),
        packet_size=chance.choice([256, 257, chance.randint(258, 65507)]),
        redundancy=chance.random(),
    ):
        misshapen = (packet * 300)[: chance.choice([chance.randrange(len(packet)), 70_000])]
        for datagram in (packet, misshapen, forger.datagram()):
            with contextlib.suppress(ValueError, fecd.Incomplete):  # a forged message is complete
                taken += [decoder.take()] if decoder.add(datagram) else []
    assert data in taken, "the message was not delivered"


def fuzz_images(seed: int, root: Path) -> None:
    """Maps of holes in a part and in its manifest, and previews, for each kind of store.

    A receiver that has no key believes a forged preview, and may then leave out a good file.
    """
    out, forger, only = root / "out", Forger(seed, [1]), Patterns(["good"])
    out.mkdir()
    chance = forger.random
    [(entry, packed)] = sparse(b"good/image", _IMAGE_SIZE, _EXTENTS).items()
    raw = entry.holes.raw
    maps = [chance.choice([raw, forger.mutate(raw)[: len(raw)].ljust(len(raw))]) for _ in range(2)]
    sender = file_sender({entry: packed}, _SMALL, identity(1))
    sender.content.parts[0] = maps[0] + packed[len(raw) :] + entry.pack()[: -len(raw)] + maps[1]
    store = chance.choice([DirectoryStore(out), DirectoryStore(out, quota=_DISK, only=only), None])
    streams_it = Resources(StorageLimits(streamed_part=len(packed)))
    either = store or StdoutStore(out, only=only, resources=streams_it)
    station = Station(store=either, single=not store, picky=True)
    station.reading = False  # a forged map can ask for any number of zeros
    forged = [forger.preview(1) for _ in range(chance.choice([0, 20]))]
    first, *rest = datagrams_of(sender)
    station.feed([first]).feed(forged).feed(rest).settle()
    station.store.close()
    assert os.listdir(root) == ["out"], "something was written outside"
    if maps[0] != maps[1]:
        assert not (out / "good/image").exists(), "a file with two maps was delivered"

    (good := out / "again").mkdir()
    station = Station(store=DirectoryStore(good) if store else StdoutStore(good), single=not store)
    station.feed(datagrams_of(file_sender({entry: packed}, _SMALL))).settle()
    assert station.complete_at is not None, "a good image was not delivered"
    copy = (good / "good/image").read_bytes() if store else station.output
    assert copy == unpacked(_IMAGE_SIZE, _EXTENTS), "a wrong image was delivered"


def _shipped() -> dict[Entry, bytes]:
    """Three parts, since a large file lies between the small ones."""
    first, last = (
        {Entry(EntryType.FILE, 0o644, 0, len(data), name): data} for name, data in _FILES.items()
    )
    return first | sparse(b"good/image", _IMAGE_SIZE, _EXTENTS) | last


def _shipment(
    files: dict[Entry, bytes],
    transfer: int,
    token: bytes,
    series_info: SeriesInfo,
    *,
    confirmed: bool,
) -> FileSender:
    content = shipment_of(files, block_size(_SMALL, Form()), token, confirmed=confirmed)
    setup = identity(transfer), _SMALL, Pacing(100e6), SendCounters()
    return FileSender(content, *setup, series_info=series_info)


def _check_shipped(root: Path, *, owed: bool = True) -> None:
    _check_output(root, owed=owed)
    if (image := root / "out/good/image").exists() or owed:
        assert image.exists(), "a good file was not delivered"
        assert image.read_bytes() == unpacked(_IMAGE_SIZE, _EXTENTS), "a wrong file was delivered"


def _inbox(out: Path, *, asks: bool) -> Station:
    station = Station(
        store=DirectoryStore(out, quota=_DISK, asks=asks), feedback=asks, memory=_MEMORY
    )
    station.apply(station.store.recover(), 0.0)
    return station


def _ship_once_more(station: Station, root: Path, now: float) -> None:
    """From another queue, whose files have other ids: forged ones may have spoilt the first."""
    _check_shipped(root, owed=False)
    files = {entry._replace(mtime_ns=1): data for entry, data in _shipped().items()}
    series_info = SeriesInfo(0x0123456789ABCDEF, 1, oldest=1)
    sender = _shipment(files, 0x1234ABCD, b"the last", series_info, confirmed=False)
    station.feed(datagrams_of(sender), now).settle(now)
    _check_shipped(root)
    station.engine.conclude(now + 7)
    station.react(now)
    station.apply(station.store.flush(), now)
    station.store.close()
    assert station.engine.memory.used == 0, "memory was not given back"
    _check_shipped(root)


def fuzz_shipments(seed: int, root: Path) -> None:
    """Part ids, standings and shipments' ids, around a shipment that comes twice with losses.

    It has lost a file by the second time. Forgeries use its token, its series and its parts' ids.
    """
    out, forger, token = root / "out", Forger(seed), b"shipment"
    out.mkdir()
    chance, files, now = forger.random, _shipped(), 0.0
    asks, confirmed = chance.random() < 0.5, chance.random() < 0.5
    series_info = SeriesInfo(1, chance.randint(1, 3), oldest=int(not confirmed))
    station, targets = _inbox(out, asks=asks), chance.choice([range(1, 9), range(3, 9)])
    for transfer in (1, 2):
        sender = _shipment(files, transfer, token, series_info, confirmed=confirmed)
        forger.contents[transfer] = sender.content.id
        forger.part_ids += sender.content.part_ids
        for other in range(3, 9):
            forger.contents.setdefault(other, forger.shipment_id(chance.choice([token, None])))
        absent = Kind.FILES, chance.randrange(sender.content.layout.generations + 3)
        for datagram in datagrams_of(sender):
            _, kind, *_, generation, _, _, _ = HEADER.unpack_from(datagram)
            forged = [forger.about_shipment(chance.choice(targets))]
            station.feed([datagram] * ((kind, generation) != absent) + forged, now := now + 0.02)
            station.step(now)
            assert 0 <= station.engine.memory.used <= 2 * _MEMORY
        station.apply(station.store.audit(), now)
        del files[chance.choice(list(files))]
        if chance.random() < 0.3:
            station.store.close()
            station = _inbox(out, asks=asks)
    _ship_once_more(station, root, now + 3)


def fuzz_marks(seed: int, root: Path) -> None:
    """The part ids and the marks that a receiver kept for shipments, finished or not."""
    out, forger = root / "out", Forger(seed)
    out.mkdir()
    chance, files = forger.random, _shipped()
    asks, confirmed = chance.random() < 0.5, chance.random() < 0.5

    def packets(number: int, transfer: int) -> list[bytes]:
        series_info = SeriesInfo(1, number, oldest=int(not confirmed))
        sender = _shipment(files, transfer, b"token %2d" % number, series_info, confirmed=confirmed)
        forger.part_ids += sender.content.part_ids
        return datagrams_of(sender)

    station = _inbox(out, asks=asks)
    for number in (1, 2, 3):
        station.feed(packets(number, number)[: chance.choice([None, chance.randrange(400)])])
    station.store.close()
    for path in sorted(out.glob(".fecd/*/*/parts.ids")):
        forged = PartIds(tuple(forger.part_id() for _ in range(forger.number(6)))).pack()
        raw = path.read_bytes()
        path.write_bytes(chance.choice([raw, forger.mutate(raw), forged, raw + forged]))
    for path in sorted(out.glob(".fecd/**/*-*-*-*.*")):
        _harm_mark(path, forger)
    station = _inbox(out, asks=asks)
    del files[chance.choice(list(files))]
    for number in chance.sample([1, 2, 3], 2):
        station.feed(packets(number, 3 + number)).settle(seconds=0.2)
    _ship_once_more(station, root, 3.0)


def _harm_mark(path: Path, forger: Forger) -> None:
    """All that a mark says is in its name."""
    chance, fields = forger.random, path.stem.split("-")
    others = [f"{forger.number(64):016x}", str(forger.number(200)), f"{forger.number(32):08x}"]
    others.append(chance.choice([forger.shipment_id(), chance.randbytes(16)]).hex())
    name = "-".join(chance.choice([a, a, b]) for a, b in zip(fields, others, strict=True))
    harmed = path.with_name(name + chance.choice([path.suffix, ".begun", ".waiting", ".finished"]))
    if chance.random() < 0.5:
        path.unlink()
    if not harmed.exists():
        chance.choice([harmed.touch, harmed.touch, harmed.mkdir])()


def fuzz_queue(seed: int, root: Path) -> None:
    """A sender's state. It is refused with a message, or its shipments can be sent."""
    forger, state, sources = Forger(seed), root / "state", {b"good": os.fsencode(root / "good")}
    state.mkdir()
    (root / "good").mkdir()
    for name, data in _FILES.items():
        (root / name.decode()).write_bytes(data)
    with mock.patch.object(Queue, "_lock"):  # which lasts as long as the process
        queue = Queue(state, sources, time)
        for item in scan(sources)[0]:
            queue.confirm(shipment := queue.add([item], 1.0), b"receiver", b"name")
            queue.advance(shipment, forger.random.choice(list(ShipmentStage)))
        host = StoredHost(b"receiver", b"name", 1.0, False, b"\0\3\0", 1, 9, 0.1, None, 2)
        queue.hosts.put(host.receiver, host)
        queue.save()
        _harm_database(state / "queue.sqlite", forger)
        try:
            queue = Queue(state, sources, time)
        except FecdError as error:
            assert "queue.sqlite" in str(error)
            return
    StoredRoster(roster := Roster(), queue, time)
    assert all(host.name.isprintable() for host in FleetView(roster, time).hosts())
    assert queue.began + sum(each.since for each in queue.shipments.values()) < math.inf
    for shipment in list(queue.shipments.values()):
        items = [item for item in shipment.items.values() if is_unchanged(item)]
        if items:
            _offer(queue, shipment, items)
        queue.close(shipment)
    SeriesInfo(int.from_bytes(queue.series), queue.add([], 1.0).number).pack()
    with contextlib.suppress(OSError):
        queue.save()


def _offer(queue: Queue, shipment: Shipment, items: list[Item]) -> None:
    name = partial(shipment_id, shipment.token, confirmed=True)
    content = FileContent(items, block_size(_SMALL, Form()), None, lambda *_: None, name)
    assert len(content.id) == 16 and token_of(content.id) == shipment.token
    for receiver, label in shipment.confirmed.items():
        assert len(receiver) == 8 and isinstance(label, bytes)
    settings = poll_settings(2, patience=1.0, cap=1e8, frame_bits=2400, adapt_first=False)
    audience = Audience(settings.expected, settings.patience, shipment.confirmed)
    goal = ShipmentGoal(
        audience, settings.roster, awaited=set(), oldest=shipment.number, is_behind=bool
    )
    asking = Poller(settings, goal)
    series_info = SeriesInfo(int.from_bytes(queue.series), shipment.number)
    sender = FileSender(
        content, identity(), _SMALL, Pacing(1e8), SendCounters(), 1, asking, series_info
    )
    assert sender.poll_transmit(0.0), "a shipment was not announced"
    for path, entry, version in items:
        assert path.endswith(entry.name), "a file would go under another name"
        assert entry.type != EntryType.FILE or entry.size == version.size, "a file would be cut"
    content.close()


def _harm_database(path: Path, forger: Forger) -> None:
    """Either bytes that are in use, or one value."""
    chance, raw = forger.random, bytearray(path.read_bytes())
    if chance.random() < 0.5:
        for at in chance.sample([at for at, byte in enumerate(raw) if byte], chance.randint(1, 4)):
            raw[at] = forger.number(8)
        path.write_bytes(raw[: chance.choice([None] * 9 + [chance.randrange(len(raw))])])
        return
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        table = chance.choice(["series", "shipments", "files", "confirmations", "hosts"])
        rows = database.execute(f"SELECT * FROM {table}")
        at, row = chance.randrange(len(rows.description)), chance.choice(rows.fetchall())
        column, old = rows.description[at][0], row[at]
        near = forger.mutate(old) if isinstance(old, bytes) else f"{old} 1"
        values = [near, near, None, "", b"", -1, math.inf, forger.number(63), (1 << 63) - 1]
        with contextlib.suppress(sqlite3.IntegrityError):
            change = f"UPDATE {table} SET {column} = ? WHERE {column} = ?"
            database.execute(change, (chance.choice(values), old))


TARGETS = (
    *(fuzz_receiver, fuzz_sender, fuzz_resume, fuzz_library),
    *(fuzz_rebuild, fuzz_rows, fuzz_images),
    *(fuzz_shipments, fuzz_marks, fuzz_queue, fuzz_signed, fuzz_compressed, fuzz_mirror),
    *(fuzz_window, fuzz_tunnel, fuzz_inner, fuzz_fragments),
)


def _peak_kib() -> int:
    """`getrusage` would count the size of the process that started this one."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    by_name = {target.__name__.removeprefix("fuzz_"): target for target in TARGETS}
    parser.add_argument("--targets", nargs="+", choices=by_name, default=list(by_name))
    options = parser.parse_args()
    # In another process, so that the compiler's memory is not taken for a leak.
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm", *_KERNELS], check=True)
    for seed in range(options.seed, options.seed + options.rounds):
        for target in map(by_name.__getitem__, options.targets):
            faulthandler.dump_traceback_later(_ROUND_SECONDS, exit=True)
            with tempfile.TemporaryDirectory() as root:
                try:
                    target(seed, Path(root))
                    peak = _peak_kib()
                    assert peak < _PEAK_KIB, f"the process has grown to {peak >> 10} MiB"
                except Exception:
                    print(f"{target.__name__} failed with --seed {seed}", file=sys.stderr)
                    raise
    print(f"{options.rounds} rounds of each of {len(options.targets)} targets passed")


if __name__ == "__main__":
    main()
