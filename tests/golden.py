"""Makes the transfers in proto/golden, as the current sender would send them."""

import random
from pathlib import Path

from blake3 import blake3

from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.poller import Poller
from fecd.engine.feedback.reporter import ReceiverIdentity, answer_call
from fecd.engine.feedback.shipment_goal import ShipmentGoal
from fecd.engine.send import defaults
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.call_channel import CallChannel
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.heartbeat import Heartbeat
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import SendLimits
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.connection import TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.kernels.batch import Batch
from fecd.mirror.index import IndexRecord, Top, pack_list, pack_pages
from fecd.mirror.recipes import chunks_of, pack_recipe
from fecd.mirror.wants import CHUNKS, FILES, pack_wants
from fecd.wire import mirror
from fecd.wire.block import Form
from fecd.wire.control import Need, Report, SeriesInfo, draft_control, report_context
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.fragments import split
from fecd.wire.header import HEADER, KIND_MASK, Kind
from fecd.wire.inner import protect
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.packets import finish
from fecd.wire.roll_call import Condition, HostTrouble, RollCall
from fecd.wire.sealing import Sealer
from fecd.wire.short import BINARY, SOURCE
from fecd.wire.window_control import EPOCH_LENGTH
from rig.impostor import HONEST
from tests import live
from tests.pair import (
    KEY,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    poll_settings,
    shipment_of,
    sparse,
    stream_sender,
)

DIRECTORY = Path(__file__).parents[1] / "proto" / "golden"
TEXT = b"".join(b"line %d\n" % number for number in range(200))
TIME = 1_700_000_000 * 10**9
TREE = {
    Entry(EntryType.DIRECTORY, 0o755, TIME, 0, b"tree"): b"",
    Entry(EntryType.FILE, 0o644, TIME, len(TEXT), b"tree/lines.txt"): TEXT,
    Entry(EntryType.FILE, 0o600, TIME, 0, b"tree/empty"): b"",
    Entry(EntryType.LINK, 0o777, TIME, 0, b"tree/link", b"lines.txt"): b"",
}
DATAGRAMS = [b"one", b"", TEXT[:500], b"four"]
NAMES = ["files-rlc", "files-rlc256", "files-rm", "files-keyed", "files-passes"]
NAMES += ["bytes-rlc", "bytes-keyed", "datagrams-rlc", "datagrams-keyed"]
CROSS, WATCHER = ["cross-plain", "cross-keyed"], ["watcher-plain", "watcher-keyed"]
SPARSE = ["sparse-plain", "sparse-keyed"]
SHIPMENT = ["shipment-plain", "shipment-keyed"]
ALL = NAMES + CROSS + WATCHER + SPARSE + SHIPMENT
SIGNED = ["signed-plain", "signed-keyed"]
SIGNED_SHIPMENT = ["signed-shipment-plain", "signed-shipment-keyed"]
"""These transfers and those of `SIGNED` are not in `ALL`, since the releases drop them."""
COMPRESSED = ["compressed-plain", "compressed-keyed", "compressed-signed"]
COMPRESSED_BYTES = ["compressed-bytes-plain", "compressed-bytes-keyed", "compressed-window-plain"]
"""The releases drop these too. Another version of zstd may make other packets of the same data."""
FRAGMENTS = ["fragments-plain", "fragments-keyed"]
"""These are signed shipments in packets of 160 bytes, each followed by a report in fragments."""
ROLL_CALL = ["roll-call-plain", "roll-call-keyed"]
MIRROR = ["mirror-plain", "mirror-keyed"]
WINDOW = [f"window-{of}-{form}" for of in ("bytes", "datagrams") for form in ("rlc", "rlc256")]
WINDOW += ["window-bytes-keyed", "window-datagrams-keyed"]
TUNNEL = ["tunnel-plain", "tunnel-keyed"]
"""These transfers and those of `WINDOW` have short packets, and are not in `ALL`."""
EPOCHS = "tunnel-epochs-keyed"
"""This tunnel passes the end of epoch 0, and then its client moves to `NEXT_KEY`."""
NEXT_KEY = bytes(range(32, 64))
INNER = {"inner-files": "files-rlc", "inner-window": "window-datagrams-rlc"}
"""Each of these has the packets of another transfer, protected at strength 3."""
LEFT_OUT = (0, 3)
"""The files of `WINDOW` lack these source packets."""
FLOW = 0x010203
"""The datagrams of `TUNNEL` belong to this flow."""
IMAGE_SIZE, EXTENTS = 2 << 20, {4096: TEXT[:700], 1 << 20: TEXT[700:]}
LONG_TEXT = b"".join(b"line %d\n" % number for number in range(450))
SIGNED_TEXT = b"".join(b"line %d\n" % number for number in range(560))
MIXED = SIGNED_TEXT + b"".join(blake3(b"%d" % number).digest() for number in range(100))
"""The start of this shrinks, and its end does not."""
NEEDS = tuple(Need(first, 1, 2) for first in range(16))
SERIES = 0x0123456789ABCDEF
TOKEN = b"shipment"
CLEARED = 7
"""The shipment clears the receiver with this id, which a `Station` makes of its seed."""
SHIPPED = {
    Entry(EntryType.FILE, 0o644, TIME, 100, b"first"): TEXT[:100],
    **sparse(b"disk.img", IMAGE_SIZE, EXTENTS),
    Entry(EntryType.FILE, 0o644, TIME, 0, b"disk.img.done"): b"",
}


def key_of(name):
    return KEY if name.endswith("keyed") else None


def read(name):
    lines = (DIRECTORY / f"{name}.hex").read_text().splitlines()
    return [bytes.fromhex(line) for line in lines if not line.startswith("#")]


def make(name):
    if name in INNER:
        return protect(Batch.of(make(INNER[name])), 3).datagrams()
    if name in COMPRESSED + COMPRESSED_BYTES:
        return _compressed(name)
    if name in WINDOW:
        return _window(name)
    if name in ROLL_CALL:
        return _roll_call(name)
    if name in FRAGMENTS:
        return _fragments(name)
    if name in MIRROR:
        return _mirror(name)
    if name in TUNNEL:
        return _tunnel(name)
    if name in SIGNED:
        layout = CrossLayout(10, k=3, width=292, spans=1, stripes=1, cross_generations=3, cross_k=3)
        how, files = coding("rlc", 3, 0.0, 320, 10), {b"long.txt": SIGNED_TEXT}
        return datagrams_of(_sender(name, files, how, cross=layout))
    if name in SIGNED_SHIPMENT:
        who = identity(0x5678EF01, key_of(name), signing_key=HONEST)
        return shipment(SHIPPED, who, how=coding("rlc", 4, 0.25, 400, 2))
    if name == EPOCHS:
        return _epochs()
    if name in CROSS:
        return [packet for packet in whole_cross_transfer(name) if not _left_out(packet)]
    if name in WATCHER:
        return _watcher(name)
    if name in SHIPMENT:
        return shipment(SHIPPED, identity(key=key_of(name)))
    if name in SPARSE:
        files = sparse(b"disk.img", IMAGE_SIZE, EXTENTS)
        return datagrams_of(_sender(name, files, coding("rlc", 6, 0.5, 256, 2)))
    what, code = name.replace("keyed", "rlc").replace("passes", "rlc").split("-")
    how, who = coding(code, 6, 1.5, 256, 2), identity(key=key_of(name))
    if what == "files":
        return datagrams_of(file_sender(TREE, how, who, passes=1 + name.endswith("passes")))
    sender = stream_sender(Kind.BYTES if what == "bytes" else Kind.DATAGRAMS, how, who)
    if what == "bytes":
        sender.handle_bytes(TEXT, 0)
    else:
        sender.handle_datagrams(Batch.of(DATAGRAMS), 0)
    sender.handle_end(0)
    return datagrams_of(sender)


def _sender(name, files, how, series_info=None, cross=None):
    who = identity(key=key_of(name), signing_key=HONEST if name in SIGNED else None)
    content = content_of(files, block_size(how, Form(who.key is not None, name in SIGNED)))
    encoder = cross and CrossEncoder(cross, who.transfer, None)
    return FileSender(
        content, who, how, Pacing(100e6), SendCounters(), series_info=series_info, cross=encoder
    )


def _compressed(name):
    signer = HONEST if name.endswith("signed") else None
    who = identity(key=key_of(name), signing_key=signer, compressed=True)
    pieces = [SIGNED_TEXT, MIXED[-500:], TEXT]
    if "window" in name:
        sender = live.window_sender(Kind.BYTES, "rlc256", 0.1, packet_size=256, who=who)
        return [packet for _, packet in live.play(sender, enumerate(pieces), end_after=0.2)]
    if name in COMPRESSED:
        return datagrams_of(file_sender({b"mixed": MIXED}, coding("rlc", 6, 0.2, 320, 2), who))
    sender = stream_sender(Kind.BYTES, coding("rlc", 6, 0.2, 256, 1), who)
    for piece in pieces:
        sender.handle_bytes(piece, 0)
    sender.handle_end(0)
    return datagrams_of(sender)


def whole_cross_transfer(name):
    layout = CrossLayout(6, k=4, width=228, spans=1, stripes=2, cross_generations=3, cross_k=4)
    how = coding("rlc", 4, 0.25, 256, 2)
    return datagrams_of(_sender(name, {b"long.txt": LONG_TEXT}, how, cross=layout))


def _left_out(packet):
    """Picks generation 0, most of generation 2, the short last one, and the later farewells."""
    _, kind, *_, generation, index, _, _ = HEADER.unpack_from(packet)
    if kind & 0x3F == Kind.FILES:
        return generation in (0, 5) or (generation == 2 and index not in (1, 4))
    return kind & 0x3F != Kind.CROSS and index > 7


def _watcher(name):
    """Returns a watcher's first transfer, the same again, and then a sign of life."""
    series_info = SeriesInfo(SERIES, 1, resends=True, oldest=1, age_ms=1000)
    sender = _sender(name, TREE, coding("rlc", 6, 0.5, 256, 2), series_info)
    first = datagrams_of(sender)
    sender.rest()
    sender.send_again(oldest=1)
    again, now = [], 2.0
    while not sender.finished:
        batch = sender.poll_transmit(now)
        again += batch.datagrams() if batch else []
        now = max(now + 1e-6, sender.deadline())
    heartbeat = Heartbeat(identity(0x5678EF01, key_of(name)), coding(), Pacing(1e6), SendCounters())
    heartbeat.announce(series_info._replace(oldest=2, age_ms=60_000))
    return first + again + heartbeat.poll_transmit(0).datagrams()


def call_channel(name):
    return CallChannel(identity(0x5678EF01, key_of(name)), coding(), SendCounters())


def _roll_call(name):
    """Returns a call, its answer, and the same receiver's report on a transfer that it fails."""
    channel, receiver, version = call_channel(name), CLEARED.to_bytes(8), (0, 3, 0)
    call = channel.pack(RollCall(256, 512, (receiver,)), 5, Pacing(1e6), 0.0)
    station = ReceiverIdentity(receiver, b"station 7", random.Random(7), version)
    caller, sender = channel.identity, identity(key=key_of(name))
    sessions = [who.session if who.key else b"" for who in (caller, sender)]
    answer = answer_call(station, caller.transfer, sessions[0], caller.key, 5)
    condition = Condition(version, 900, 12, 4, HostTrouble.DISK_FULL)
    report = Report(receiver, 9, failed=True, name=station.name, condition=condition)
    sealer = Sealer(sender.key, report_context(sender.transfer, sessions[1]), bytes(range(16)))
    failure = finish([draft_control(sealer, sender.transfer, 1, report)], 0)
    return [*call.datagrams(), answer, *failure.datagrams()]


def _fragments(name):
    who = identity(0x5678EF01, key_of(name), signing_key=HONEST)
    how = Coding.from_defaults(defaults.FILES, "rlc", 8, 0.25, 160)
    packets = shipment(
        {Entry(EntryType.FILE, 0o644, TIME, 100, b"first"): TEXT[:100]}, who, how=how
    )
    sealer = Sealer(who.key, report_context(who.transfer, who.session), bytes(range(16)))
    report = Report(CLEARED.to_bytes(8), 0, name=b"station 7", needs=NEEDS)
    draft = draft_control(sealer, who.transfer, 1, report)
    return packets + finish(split(draft, 160), 0).datagrams()


def _mirror(name):
    """Returns an offer of `TREE`, the answer of a host that lacks some of it, and a round."""
    digest = blake3(TEXT).digest()
    digests = {b"tree/lines.txt": digest, b"tree/empty": blake3().digest()}
    [page] = pack_pages(IndexRecord.of(entry, digests.get(entry.name, b"")) for entry in TREE)
    top = Top(b"tree", ("*.log",), (), (blake3(page).digest(),)).pack()
    tree, receiver = mirror.tree_id(b"tree"), CLEARED.to_bytes(8)
    offer = mirror.Offer(tree, blake3(top).digest(), SERIES, TIME, TIME + 1, b"anywhere", (TOKEN,))
    channel = call_channel(name)
    call = channel.pack(RollCall(0, 512, (), offer), 5, Pacing(1e6), 0.0)
    station, who = ReceiverIdentity(receiver, b"", random.Random(7), (0, 3, 0)), channel.identity
    [wants] = pack_wants({FILES: [1], CHUNKS + 1: [0, 1, 2, 200]})
    standing, session = mirror.Standing(b"previous", 2000, wants), who.session if who.key else b""
    answer = answer_call(station, who.transfer, session, who.key, 5, standing=standing)
    notes = pack_list([top, page, pack_recipe(digest, chunks_of([TEXT], len(TEXT)))])
    parcels = {
        mirror.WARNING: b"",
        mirror.parcel_name(tree, blake3(notes).digest(), mirror.NOTES): notes,
        mirror.parcel_name(tree, digest): TEXT,
    }
    how, who = coding("rlc", 6, 0.5, 256, 2), identity(key=key_of(name))
    content = content_of(parcels, block_size(how, Form(keyed=who.key is not None)))
    content.id = mirror.round_id(offer.edition, content.id)
    sender = FileSender(content, who, how, Pacing(100e6), SendCounters())
    return [*call.datagrams(), answer, *datagrams_of(sender)]


def shipment(files, who, number=2, token=TOKEN, how=None):
    """Sends a shipment while number 1 is still queued. One receiver is cleared, and confirms."""
    how, receiver = how or coding("rlc", 6, 0.5, 256, 2), CLEARED.to_bytes(8)
    size = block_size(how, who.form)
    content = shipment_of(files, size, token, confirmed=True)
    settings = poll_settings(1, patience=10.0, cap=100e6, frame_bits=8 * 298, adapt_first=False)
    audience = Audience(settings.expected, settings.patience)
    goal = ShipmentGoal(
        audience, settings.roster, awaited=set(), oldest=1, is_behind=lambda _: False
    )
    poller = Poller(settings, goal)
    series_info = SeriesInfo(SERIES, number, resends=True)
    limits = SendLimits(first_busy_poll=settings.poll_interval)  # The samples have no early poll.
    sender = FileSender(
        content, who, how, Pacing(100e6), SendCounters(), 1, poller, series_info, limits=limits
    )
    now, packets = 0.0, []
    while not sender.finished:
        sent = batch.datagrams() if (batch := sender.poll_transmit(now)) else []
        for _, kind, code, *_, index, _, _ in map(HEADER.unpack_from, sent):
            if (code if kind & KIND_MASK == Kind.FRAGMENT else kind) & KIND_MASK == Kind.NOTICE:
                sender.handle_report(Report(receiver, index, done=sender.idle), now)
        packets += sent
        now = max(now + 1e-6, sender.deadline())
    return packets


def _is_left_out(packet):
    return packet[0] == SOURCE and int.from_bytes(packet[5:8], "little") in LEFT_OUT


def _window(name):
    """Leaves out copies of single rows too, so that a reader must solve for the missing rows."""
    kind, inputs = (Kind.BYTES, [TEXT]) if "bytes" in name else (Kind.DATAGRAMS, DATAGRAMS)
    code = "rlc256" if name.endswith(("rlc256", "datagrams-keyed")) else "rlc"
    who = identity(key=key_of(name))
    sender = live.window_sender(kind, code, 0.9, packet_size=256, who=who)
    played = live.play(sender, [(0, data) for data in inputs], end_after=0.2)
    packets = [packet for _, packet in played if not _is_left_out(packet)]
    return [packet for packet in packets if (packet[0], packet[8]) != (BINARY, 1)]


def tunnel_client(name):
    key = key_of(name)
    options = TunnelOptions(packet_size=256, key=key)
    return Client(identity(key=key), "server", options, TunnelCounters(), 0.0)


def _tunnel(name):
    """The server echoes the datagrams. Its second source packet is lost."""
    network = live.Network(packet_size=256, key=key_of(name))
    client, server, packets = network._add(tunnel_client(name), "client"), network.server, []
    transmit = network.transmit

    def record(host, batch, to):
        lost = bytes([SOURCE]), (1).to_bytes(3, "little")
        kept = [p for p in batch.datagrams() if host is client or (p[:1], p[5:8]) != lost]
        packets.extend(kept)
        transmit(host, Batch.of(kept), to)

    network.transmit, server.echoes = record, True
    network.run(0.01)
    for datagram in DATAGRAMS:
        client.give(datagram, network.now, FLOW)
    network.run(0.1)
    [(farewell, _)] = server.engine.close(network.now)
    return [*packets, farewell.datagrams()[0]]


def _epochs():
    """The server's counters start just below the end of epoch 0. Its second record is lost."""
    network = live.Network(packet_size=256, key=KEY)
    client, server, packets = network._add(tunnel_client(EPOCHS), "client"), network.server, []
    transmit, first = network.transmit, EPOCH_LENGTH - 2

    def record(host, batch, to):
        lost = bytes([SOURCE]), (first + 1).to_bytes(3, "little")
        kept = [p for p in batch.datagrams() if (p[:1], p[5:8]) != lost]
        packets.extend(kept)
        transmit(host, Batch.of(kept), to)
        for connection in server.engine.connections:
            if not connection.round_trip.counter:
                connection.round_trip.counter = connection.outbound.stream.encoder.sources = first

    network.transmit = record
    network.run(0.01).run(0.3, [(0, datagram) for datagram in DATAGRAMS], server)
    client.engine.change_key(identity(0x5678EF01, NEXT_KEY), network.now)
    return [*packets, *client.engine.connection.poll_transmit(network.now).datagrams()]
