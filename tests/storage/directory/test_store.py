import os
import shutil
import time
from pathlib import Path

import pytest

from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.limits import StorageLimits
from fecd.storage.results import ContentDone, FileDelivered, FileFailed, Resumed
from fecd.storage.source.content import FileContent
from fecd.storage.source.scan import name_sources, scan
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.storage.staging.part_file import OpenParts
from fecd.storage.staging.staged_content import StagedContent
from fecd.wire.block import Block, Form, Head, digest_of
from fecd.wire.manifest import Entry, EntryType
from tests import golden
from tests.pair import KEY, Station, coding, datagrams_of, file_sender, identity, noise, poller, run

MIB = 1 << 20
BIG = noise(2 * MIB)
STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def receive(out, datagrams, key=None, **options):
    station = Station(store=DirectoryStore(out, **options), key=key)
    station.feed(datagrams[:1]).feed(datagrams[1:])
    station.store.close()
    return station


def of_kind(station, kind):
    return [outcome for outcome in station.outcomes if isinstance(outcome, kind)]


def packets(files, transfer=1, **who):
    return datagrams_of(file_sender(files, who=identity(transfer, **who)))


def disk_sender(*paths, on_void=print):
    items = scan(name_sources([str(path) for path in paths])).items
    content = FileContent(items, block_size(coding(), Form()), None, on_void)
    return FileSender(content, identity(), coding(), Pacing(1e9), SendCounters())


def snapshot(root):
    found = {}
    for path in [root, *root.rglob("*")]:
        status = path.lstat()
        inside = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        found[path.relative_to(root)] = status.st_mode, status.st_mtime_ns, inside
    return found


def test_a_tree_arrives_with_modes_times_links_and_any_name(tmp_path, out):
    tree = tmp_path / "tree"
    (tree / "empty dir").mkdir(parents=True)
    (tree / "locked/deep").mkdir(parents=True)
    names = [b"empty", b"-rf", b"new\nline", b"\xff\xfe", "é名".encode(), b"x" * 255, b"a\\b:c*"]
    for number, name in enumerate(names):
        (tree / os.fsdecode(name)).write_bytes(noise(1000 * number))
    for number in range(1100):
        (tree / f"locked/deep/{number}").write_bytes(noise(number))
    (tree / "locked/big").write_bytes(BIG)
    (tree / "locked/link").symlink_to("../empty")
    (tree / "-rf").chmod(0o751)
    os.utime(tree / "empty", ns=(0, -1_500_000_001))
    (tree / "locked").chmod(0o555)
    sender = disk_sender(tree)
    station = receive(out, datagrams_of(sender)[::-1])
    assert snapshot(out / "tree") == snapshot(tree)
    assert os.listdir(out) == ["tree"]
    assert len(of_kind(station, FileDelivered)) == 1108
    assert sender.counters.generations < 40
    (tree / "locked/big").write_bytes(BIG[::-1])
    receive(out, datagrams_of(disk_sender(tree)))
    assert snapshot(out / "tree") == snapshot(tree)


def test_outside_links_and_special_files_are_skipped_by_rule(tmp_path):
    (tmp_path / "absolute").symlink_to("/etc")
    (tmp_path / "climbing").symlink_to("..")
    os.mkfifo(tmp_path / "fifo")
    items, skipped = scan(name_sources([str(tmp_path)]))
    assert [item.entry.type for item in items] == [EntryType.DIRECTORY]
    assert [entry.by_rule for entry in skipped] == [True] * 3


def test_no_name_or_link_writes_outside(tmp_path, out):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/victim").write_bytes(b"safe")
    (out / "planted").symlink_to(tmp_path / "outside")
    (out / "victim").symlink_to(tmp_path / "outside/victim")
    link = Entry(EntryType.LINK, 0o777, 0, 0, b"d/up", b"../../outside")
    setuid = Entry(EntryType.FILE, 0o6755, 0, 4, b"good")
    through = Entry(EntryType.DIRECTORY, 0, 0, 0, b"planted")
    names = [b"../outside/x", os.fsencode(tmp_path / "outside/y"), b"planted/z", b"d/up/w"]
    files = {link: b"", through: b"", setuid: b"fine", b"victim": b"new"}
    before = snapshot(tmp_path / "outside")
    station = receive(out, packets(files | dict.fromkeys(names, b"evil")))
    assert snapshot(tmp_path / "outside") == before
    assert (out / "good").stat().st_mode & 0o7777 == 0o755
    assert [done.delivered for done in of_kind(station, ContentDone)] == [False]


def test_nothing_appears_under_a_name_until_it_is_whole(out):
    (out / "a").write_bytes(b"old")
    receive(out, packets({b"a": BIG})[:-400])
    assert (out / "a").read_bytes() == b"old"


def test_a_restarted_receiver_needs_only_what_it_lacked_even_from_a_restarted_sender(out):
    files = {b"small": b"s", b"a": BIG, b"b": BIG[::-1]}
    first = receive(out, packets(files, 1, key=KEY)[:3000], KEY)
    assert sorted(os.listdir(out)) == [".fecd", "a", "small"]
    second = receive(out, packets(files, 2, key=KEY), KEY)
    assert first.counters.generations_plain + second.counters.generations_plain == 49
    assert [resumed.files for resumed in of_kind(second, Resumed)] == [2]
    assert [file.name for file in of_kind(second, FileDelivered)] == [b"b"]
    assert (out / "b").read_bytes() == BIG[::-1]


@pytest.mark.parametrize("suffix", ["data", "heads"])
@pytest.mark.parametrize("harm", ["flip", "truncate", "delete"])
def test_partial_state_that_a_crash_has_harmed_costs_blocks_but_never_bytes(out, suffix, harm):
    receive(out, packets({b"a": BIG})[:1500])
    [path] = out.glob(f".fecd/v1/*/*.{suffix}")
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw if harm == "flip" else raw[: len(raw) // 3])
    if harm == "delete":
        path.unlink()
    receive(out, packets({b"a": BIG}, 2))
    assert (out / "a").read_bytes() == BIG


def test_a_partial_transfer_stored_in_format_1_resumes(out):
    shutil.copytree(STORED / "partial-v1", out / ".fecd")
    station = receive(out, golden.read("files-rlc"))
    assert (out / "tree/lines.txt").read_bytes() == golden.TEXT
    assert station.counters.generations_plain == 1


def test_blocks_of_two_versions_never_make_one_file(out):
    old, new = (file_sender({b"a": data}, who=identity(data[0])) for data in (BIG, BIG[::-1]))
    new.content.id = old.content.id
    new._announcer._summary = new._announcer._summary._replace(content=old.content.id)
    receive(out, datagrams_of(old)[:1000])
    [done] = of_kind(receive(out, datagrams_of(new)), ContentDone)
    assert "digest" in done.why
    assert not (out / "a").exists()


def test_a_finished_file_is_not_written_again(out):
    receive(out, packets({b"a": BIG}))
    inode = (out / "a").stat().st_ino
    [file] = of_kind(receive(out, packets({b"a": BIG}, 2)), FileDelivered)
    assert (file.written, (out / "a").stat().st_ino) == (False, inode)


def test_a_replay_cannot_put_an_older_file_over_a_newer_one(out):
    old = packets({b"a": b"old"}, 1, key=KEY, time_ns=1000)
    for capture in (old, packets({b"a": b"new"}, 2, key=KEY, time_ns=2000)):
        receive(out, capture, KEY)
    [failure] = of_kind(receive(out, old, KEY), FileFailed)
    assert "replay" in failure.why
    assert (out / "a").read_bytes() == b"new"


@pytest.mark.parametrize("change", ["overwrite", "shrink", "delete"])
def test_a_file_that_changes_while_it_is_sent_is_void_and_its_neighbours_arrive(
    tmp_path, out, change
):
    paths, void = [tmp_path / name for name in "abc"], []
    for path in paths:
        path.write_bytes(noise(200_000))
    os.utime(paths[1], ns=(0, 0))  # so that a write shows, however coarse the clock
    sender = disk_sender(*paths, on_void=lambda item, why: void.append(item.entry.name))
    paths[1].write_bytes(noise(200_000 if change == "overwrite" else 10, seed=1))
    if change == "delete":
        paths[1].unlink()
    station = receive(out, datagrams_of(sender))
    assert void == [failure.name for failure in of_kind(station, FileFailed)] == [b"b"]
    assert sorted(os.listdir(out)) == ["a", "c"]


def test_a_file_that_cannot_be_placed_is_kept_and_delivered_later(out):
    (out / "a").mkdir()
    (out / "a/in the way").touch()
    assert of_kind(receive(out, packets({b"a": b"1", b"b": b"2"})), FileFailed)
    shutil.rmtree(out / "a")
    receive(out, packets({b"a": b"1", b"b": b"2"}, 2)[:3])  # its notices alone
    assert (out / "a").read_bytes() == b"1"


def test_past_the_disk_limit_a_file_is_refused_at_once_and_another_completes(out):
    station = receive(out, packets({b"big": BIG})[:400] + packets({b"small": b"s"}, 2), quota=MIB)
    assert "more than 1 MiB" in of_kind(station, ContentDone)[0].why
    assert os.listdir(out) == ["small"]


def test_the_disk_limit_evicts_abandoned_transfers_and_age_does_too(out):
    receive(out, packets({b"abandoned": BIG})[:2000])
    receive(out, packets({b"wanted": BIG[::-1]}, 2), quota=3 * MIB)
    assert os.listdir(out) == ["wanted"]
    receive(out, packets({b"abandoned": BIG})[:2000])
    for path in out.glob(".fecd/v1/**/*"):
        os.utime(path, (0, time.time() - 31 * 86400))
    receive(out, packets({b"other": b"o"}, 3))
    assert sorted(os.listdir(out)) == ["other", "wanted"]


def test_two_receivers_do_not_write_one_transfer_to_one_directory(out):
    datagrams = packets({b"a": BIG})
    first = Station(store=DirectoryStore(out)).feed(datagrams[:1000])
    assert "another receiver" in of_kind(receive(out, datagrams), ContentDone)[0].why
    first.feed(datagrams[1000:])
    assert (out / "a").read_bytes() == BIG


def test_a_block_beyond_4_gib_is_read_and_stored_in_its_place(tmp_path, out):
    size = (5 << 30) + 3
    with (tmp_path / "sparse").open("wb") as file:
        file.seek(size - 3)
        file.write(b"end")
    content = disk_sender(tmp_path / "sparse").content
    [part] = content.layout.parts
    offset, length = part.span(part.generations[-1])
    content.read(0, offset, data := memoryview(bytearray(length)))
    head = Head(
        content.id, len(part.generations), part.generations[-1], part, *[digest_of(data)] * 2
    )
    staged = StagedContent(out / content.id.hex(), OpenParts(1), CheckedBlocks(1), StorageLimits())
    staged.parts.file_of(head.part, head.total).add(Block(Head.unpack(head.pack()), data), 0)
    staged.close()
    with staged.parts.files[0].data_path.open("rb") as stored:
        stored.seek(size - 3)
        assert stored.read(3) == b"end"
    staged = StagedContent(staged.directory, OpenParts(1), CheckedBlocks(1), StorageLimits())
    staged.load()
    assert staged.parts.files[0].recheck() == [part.generations[-1]]


def test_windows_that_were_planned_before_a_receiver_said_what_it_has_are_not_sent(out):
    """One window has the whole file, and the receiver comes once that has begun to leave."""
    files, how = {b"a": BIG}, coding(redundancy=0, interleave=64)
    whole = datagrams_of(file_sender(files, coding(redundancy=0, interleave=1), identity(1)))
    receive(out, whole[: len(whole) * 3 // 4])
    sender = file_sender(files, how, identity(2), rate=4e6, poller=poller(1, cap=4e6))
    station = Station(store=DirectoryStore(out), feedback=True)
    station.hears = lambda now: sender.counters.source_packets > 0
    run(sender, [station], step=0.01, linger=0)
    assert sender.poller.confirmed and (out / "a").read_bytes() == BIG
    assert sender.counters.source_packets + sender.counters.repair_packets < len(whole) // 2
