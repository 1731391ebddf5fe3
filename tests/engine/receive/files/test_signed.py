"""Honest signed transfers, on the in-memory pair with real stores."""

import pytest

from fecd.engine.receive.events import Distrusted, TransferFailed
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size, packets_in_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.outage import plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import FileDelivered, Owed, Trouble
from fecd.storage.stdout.store import StdoutStore
from fecd.wire.content_kind import signer_of
from fecd.wire.header import HEADER, KIND_MASK, Kind
from fecd.wire.keyring import Keyring
from fecd.wire.signing import SigningKey
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    poller,
    run,
)

OURS, NEXT = SigningKey(noise(32, 1)), SigningKey(noise(32, 2))
OTHER_KEY = noise(32, 3)
FILES = {b"a": noise(700_000)}
HOW = coding("rlc", 64, 0.35, 320, 4)
OUTAGE = 0.1

with_and_without_a_key = pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])


def ring(*keys, trusted=(OURS,)):
    return Keyring([key for key in keys if key], {each.public: "name" for each in trusted})


def sender_of(key, transfer=1, signing_key=OURS):
    """Its cross code covers an outage."""
    who, pacing = identity(transfer, key, signing_key=signing_key), Pacing(10e6)
    content = content_of(FILES, block_size(HOW, who.form))
    packets = packets_in_pass(content.layout, HOW, who.form)
    plan = plan_outage(content.layout.generations, packets, HOW, pacing, OUTAGE)
    cross = CrossEncoder(plan.layout, who.transfer, None)
    return FileSender(content, who, HOW, pacing, SendCounters(), cross=cross)


def station_at(out, keyring, link=None, owes=None, **options):
    store = DirectoryStore(out, keyring=keyring, owes=owes)
    station = Station(link, store=store, keyring=keyring, **options)
    station.apply(store.recover(), 0.0)
    return station


def deaf(station, start, seconds=OUTAGE):
    station.hears = lambda now: not start <= now < start + seconds
    return station


def files_in(out):
    return {path.name.encode(): path.read_bytes() for path in out.iterdir() if path.is_file()}


def signers(station):
    return [signer_of(each.content) for each in station.outcomes if isinstance(each, FileDelivered)]


@with_and_without_a_key
@pytest.mark.parametrize("trusted", [(), (NEXT, OURS)], ids=["anyone", "two signers"])
@pytest.mark.slow_except("two signers-keyed")
def test_damaged_packets_are_repaired_and_the_signer_is_known(tmp_path, key, trusted):
    station = station_at(tmp_path, ring(key, trusted=trusted), impairment(0.02, ber=5e-4))
    run(sender_of(key), [station])
    assert (files_in(tmp_path), signers(station)) == (FILES, [OURS.public])
    assert station.counters.generations_repaired > 0
    assert not (tmp_path / ".fecd").exists() or not list(tmp_path.glob(".fecd/v1/*/*"))


@with_and_without_a_key
def test_feedback_brings_blocks_again_with_their_first_proofs(tmp_path, key):
    sender = file_sender(FILES, HOW, identity(key=key, signing_key=OURS), poller=poller(1))
    keyring = ring(key and OTHER_KEY, key)
    station = station_at(tmp_path, keyring, impairment(0.4), feedback=True)
    run(sender, [station])
    assert files_in(tmp_path) == FILES
    assert [each.done for each in sender.poller.members.values()] == [True]
    assert station.counters.checks_failed == 0


@with_and_without_a_key
def test_the_cross_code_rebuilds_signed_blocks(tmp_path, key):
    station = deaf(station_at(tmp_path, ring(key and OTHER_KEY, key), impairment(0.02)), 0.3)
    run(sender_of(key), [station])
    assert files_in(tmp_path) == FILES
    assert station.counters.generations_rebuilt > 0 == station.counters.checks_failed


@with_and_without_a_key
def test_the_cross_code_serves_standard_output(tmp_path, key):
    store = StdoutStore(tmp_path, room=200_000)
    station = Station(impairment(0.02), store=store, keyring=ring(key), single=True)
    run(sender_of(key), [deaf(station, 0.5)])
    assert (bytes(station.output), signers(station)) == (FILES[b"a"], [OURS.public])
    assert station.counters.generations_rebuilt > 0


@with_and_without_a_key
def test_blocks_of_an_earlier_transfer_help_to_rebuild_without_their_proofs(tmp_path, key):
    first = deaf(station_at(tmp_path, ring(key)), 0.3, 60)
    run(sender_of(key), [first])
    first.store.close()
    second = deaf(station_at(tmp_path, ring(key)), 0.5, OUTAGE * 0.8)
    run(sender_of(key, transfer=2), [second])
    assert files_in(tmp_path) == FILES
    assert second.counters.generations_rebuilt > 0 == second.counters.checks_failed
    assert second.counters.bytes_decoded < 0.8 * len(FILES[b"a"])


@pytest.mark.parametrize("signing_key", [None, OURS], ids=["unsigned", "signed"])
def test_stored_packets_stay_usable_when_a_key_is_put_before_theirs(tmp_path, signing_key):
    trusted = [OURS] if signing_key else []
    first = deaf(station_at(tmp_path, ring(KEY, trusted=trusted)), 0.3)
    first.store.rebuild = lambda due: []
    run(sender_of(KEY, signing_key=signing_key), [first])
    first.store.close()
    assert files_in(tmp_path) == {}
    station_at(tmp_path, ring(OTHER_KEY, KEY, trusted=trusted))
    assert files_in(tmp_path) == FILES


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (ring(KEY, trusted=()), ring(KEY)),
        (ring(KEY), ring(OTHER_KEY, KEY, trusted=(NEXT, OURS))),
        (ring(OTHER_KEY, KEY, trusted=(NEXT, OURS)), ring(KEY)),
    ],
    ids=["first trust", "more", "fewer"],
)
def test_a_transfer_goes_on_through_a_change_that_keeps_its_keys(tmp_path, before, after):
    packets, station = datagrams_of(sender_of(KEY)), station_at(tmp_path, before)
    station.feed(packets[:1000]).engine.handle_keyring(after, 0.0)
    station.apply(station.store.close_untrusted(), 0.0)
    station.feed(packets[1000:]).settle()
    assert (files_in(tmp_path), station.said(TransferFailed)) == (FILES, [])


@pytest.mark.parametrize("after", [ring(OTHER_KEY), ring(KEY, trusted=[NEXT])])
def test_a_transfer_stops_once_its_key_or_its_signer_is_taken_away(tmp_path, after):
    packets, station = datagrams_of(sender_of(KEY)), station_at(tmp_path, ring(KEY))
    station.feed(packets[:1000]).engine.handle_keyring(after, 0.0)
    decoded = station.counters.bytes_decoded
    station.feed(packets[1000:]).settle()
    assert (files_in(tmp_path), station.counters.bytes_decoded) == ({}, decoded)
    assert len(station.said(TransferFailed)) == station.counters.transfers_ignored == 1
    assert len(station.said(Distrusted)) == (after.keys == (KEY,))


def test_whole_files_of_an_earlier_run_wait_until_their_signer_is_trusted(tmp_path):
    first = station_at(tmp_path, ring())
    first.store._lifecycle.queue = lambda staged, file: None
    first.feed(datagrams_of(sender_of(None))).store.close()
    second = station_at(tmp_path, ring(trusted=[NEXT]))
    second.store.close()
    [trouble] = second.outcomes
    assert isinstance(trouble, Trouble) and "no trusted key" in trouble.text
    assert files_in(tmp_path) == {}
    assert signers(station_at(tmp_path, ring())) == [OURS.public]


def test_a_hook_that_is_owed_keeps_its_signer(tmp_path):
    first = station_at(tmp_path, ring(trusted=()), owes=PendingAction.HOOK)
    for transfer, key in enumerate((OURS, None, NEXT)):
        who = identity(transfer, signing_key=key)
        first.feed(datagrams_of(file_sender({b"%d" % transfer: b"data"}, who=who)))
    for segment in {each.entry.segment for each in first.outcomes if hasattr(each, "entry")}:
        segment.path.with_name("0" + segment.path.name).write_bytes(segment.path.read_bytes())
    second = station_at(tmp_path, ring(trusted=()), owes=PendingAction.HOOK)
    owed = {e.entry.name: e.entry.signer for e in second.outcomes if isinstance(e, Owed)}
    assert owed == {b"0": OURS.public, b"1": b"", b"2": NEXT.public}


def test_up_to_eight_blocks_share_a_signature():
    how = coding(k=4, redundancy=0, interleave=32)
    sender = file_sender(FILES, how, identity(signing_key=OURS), rate=float("inf"))
    firsts = [
        packet
        for packet in datagrams_of(sender)
        if packet[1] & KIND_MASK == Kind.FILES and HEADER.unpack_from(packet)[8] == 0
    ]
    signatures = {packet[packet.index(OURS.public) + 32 :][:64] for packet in firsts}
    assert len(firsts) == sender.content.layout.generations > 100
    assert len(firsts) / 8 <= len(signatures) < len(firsts) / 6
