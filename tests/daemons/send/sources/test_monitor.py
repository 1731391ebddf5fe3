"""These tests run the source monitor on real directories, with its waits shortened."""

import asyncio
import contextlib
import errno
import mmap
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from fecd.daemons.environment import REAL
from fecd.daemons.send.sources import leases as lease_waiting
from fecd.daemons.send.sources import monitor
from fecd.daemons.send.sources.leases import wait_for_leases
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.sources.scanner import Sources
from fecd.engine.send.counters import SendCounters
from fecd.storage.fs import file_systems
from fecd.storage.source import inventory, leases, notifications, scan_schedule, settling, watch
from fecd.storage.source.leases import open_for_writing
from fecd.storage.source.scan import name_sources, scan
from rig import disks
from rig.pipes import timed
from rig.waiting import PATIENCE, describe, next_tick, wait_until
from tests.daemons.test_claims_files import require

SETTLE = 0.06
NFS = 0x6969
SHORTER = [
    (settling, "SETTLE", SETTLE),
    (settling, "_NOTABLE", 0.15),
    (scan_schedule, "_POLL", 0.02),
    (watch, "_SOURCE_CHECK", 0.02),
    (watch, "_REVIEW", 0.02),
    (scan_schedule, "_RESCAN", 3600),
    (monitor, "_GATHER", 0.005),
    (monitor, "_FIRST_RETRY", 0.01),
]
LEASE_HOLDER = """
import fcntl, os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
fcntl.fcntl(os.open(sys.argv[1], os.O_RDONLY), fcntl.F_SETLEASE, fcntl.F_WRLCK)
print(flush=True)
signal.sigwait([signal.SIGIO])
print(flush=True)
sys.stdin.read()
"""


class Bench:
    """A bench keeps all that its monitor hands out and says. The loop runs only inside `until`."""

    def __init__(self, root, runner):
        self.root, self._runner = root, runner
        self.sources, self.counters = name_sources([str(root)]), SendCounters()
        self.monitor, self.items, self.gone, self.lines = None, [], [], []
        self._markers = 0

    def say(self, text, priority=None):
        self.lines.append(text)

    def note(self, topic, text):
        """A bench has no status."""

    def start(self, exclude=(), known=(), watch=True):
        async def start():
            self.scanner = Sources(self.sources, exclude, self, self.counters, REAL)
            self.monitor = SourceMonitor(self.scanner, dict(known), watch=watch)
            await self.monitor.start()

        self.run(start())

    def run(self, work):
        """The monitor's thread is idle afterwards, so no scan races with the test's next step."""
        result, idle = self._runner.run(work), threading.Event()
        self.monitor._worker.submit(idle.set)
        wait_until(idle.is_set)
        return result

    def until(self, condition, take=True):
        async def wait():
            async with asyncio.timeout(PATIENCE):
                while True:
                    if take and self.monitor.changed.is_set():
                        complete, gone = self.monitor.take()
                        self.items += complete
                        self.gone += [name.decode().removeprefix("box/") for name in gone]
                    if condition():
                        return
                    await asyncio.sleep(0.002)

        try:
            self.run(wait())
        except TimeoutError:
            so_far = f"handed out: {self.names}\nsaid: {self.lines}"
            raise TimeoutError(f"waited in vain for {describe(condition)}\n{so_far}") from None

    def write(self, *names, data=b"data"):
        for name in names:
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_bytes(data)

    @property
    def names(self):
        return [item.entry.name.decode().removeprefix("box/") for item in self.items]

    @property
    def files(self):
        pairs = zip(self.names, self.items, strict=True)
        return [name for name, item in pairs if item.entry.type.name == "FILE" and name[0] != "@"]

    def drained(self):
        """The files so far. Order guarantees that none is still to come before a new marker."""
        self._markers += 1
        self.write(marker := f"@{self._markers}", data=b"")
        self.until(lambda: marker in self.names)
        return self.files

    def said(self, text):
        return sum(text in line for line in self.lines)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    for patch in SHORTER:
        monkeypatch.setattr(*patch)
    (tmp_path / "box").mkdir()
    errors = []
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
        made = Bench(tmp_path / "box", runner)
        yield made
        if made.monitor:
            made.monitor.close()
    assert not errors


@pytest.fixture
def nfs(monkeypatch):
    """No events, and no lease for anyone."""

    def refuse(*_):
        raise BlockingIOError

    monkeypatch.setattr(file_systems, "_magic", lambda _: NFS)
    monkeypatch.setattr(leases.fcntl, "fcntl", refuse)
    monkeypatch.setattr(notifications.Notifications, "read", lambda _: {})
    monkeypatch.setattr(notifications.INotify, "add_watch", lambda *_: 1)


@pytest.fixture(params=["events", "polls"])
def either(request, bench):
    if request.param == "polls":
        request.getfixturevalue("nfs")
    return bench


@contextlib.contextmanager
def leased(path):
    """Yields a call that waits until the holder is asked for its lease."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", LEASE_HOLDER, path], **pipes) as holder:
        try:
            lines = timed(holder.stdout, f"the holder of the lease on {path}", PATIENCE)
            assert lines.readline()
            yield lines.readline
        finally:
            holder.kill()


def versions(bench):
    return {item.entry.name: item.version for item in scan(bench.sources).items}


def test_one_scan_takes_what_is_complete_in_order_and_names_the_rest(bench):
    bench.write("z", "a.part", ".hidden", "open", "no.log", "same", "old", ".fecd/state")
    next_tick()
    bench.write("sub/b")
    os.mkfifo(bench.root / "pipe")
    known = {name: versions(bench)[name] for name in (b"box/same", b"box/old", b"box/no.log")}
    (bench.root / "old").unlink()
    with (bench.root / "open").open("ab"):
        bench.start(["*.log"], known, watch=False)
        bench.until(lambda: True)
    assert bench.names == ["box", "z", "sub", "sub/b"]
    assert all(bench.said(f"holding back box/{name}") for name in ("a.part", ".hidden", "open"))
    assert (bench.gone, bench.counters.files_skipped, bench.scanner.failed) == (["old"], 1, False)


def test_new_changed_and_removed_files_are_changes_and_known_ones_are_not(either):
    either.write("same", "changed", "removed", "later/removed", "a-b", "a/b")
    known = versions(either)
    (either.root / "removed").unlink()
    either.write("changed", data=b"longer")
    either.start(known=known)
    assert (either.drained(), either.gone) == (["changed"], ["removed"])
    shutil.rmtree(either.root / "later")
    either.write("same", data=b"longer")
    assert either.drained() == ["changed", "same"]
    assert either.gone == ["removed", "later/removed", "later"]
    either.until(lambda: either.monitor.listing() == scan(either.sources).items)


def test_events_give_the_order_written_whatever_the_names(bench):
    bench.write("one/keep", "two/keep")
    bench.start(known=versions(bench))
    names = [f"{('one', 'two')[n % 2]}/{n * 37 % 200}" for n in range(200)]
    bench.write(*names)
    assert bench.drained() == names


def test_files_from_before_the_start_go_by_ctime_and_markers_last_in_a_tie(either):
    for name in ("z", "sub/m", "b"):
        either.write(name)
        os.utime(either.root / name, (0, 1e9 - time.monotonic()))
        next_tick()
    either.write("y.bin", "y.bin.crc")
    either.write("_SUCCESS", data=b"")
    either.start()
    assert either.drained()[:4] == ["z", "sub/m", "b", "y.bin"]
    assert either.names.index("box") < either.names.index("sub") < either.names.index("sub/m")


@pytest.mark.parametrize("running", [False, True])
def test_a_tree_that_is_renamed_in_counts_from_then_and_keeps_its_order(either, running):
    for name in ("../tree/z/data", "../tree/a", "../tree/z/deep/b"):
        either.write(name)
        next_tick()
    if running:
        either.start()
    either.write("before")
    next_tick()
    (either.root / "../tree").rename(either.root / "tree")
    next_tick()
    either.write("after")
    if not running:
        either.start()
    assert either.drained() == ["before", "tree/z/data", "tree/a", "tree/z/deep/b", "after"]


def test_a_renamed_tree_is_watched_under_its_new_name(either):
    either.write("old/deep/a")
    either.start()
    either.drained()
    (either.root / "old").rename(either.root / "new")
    either.drained()
    either.write("new/deep/b")
    assert either.drained() == ["old/deep/a", "new/deep/a", "new/deep/b"]
    assert either.gone == ["old/deep/a", "old/deep", "old"]


@pytest.mark.parametrize("how", ["poll", "rescan"])
def test_a_marker_waits_for_data_that_its_scan_had_passed(bench, monkeypatch, request, how):
    if how == "poll":
        request.getfixturevalue("nfs")
    else:
        monkeypatch.setattr(notifications.Notifications, "read", lambda _: {})
        monkeypatch.setattr(notifications.INotify, "add_watch", lambda *_: 1)
        monkeypatch.setattr(scan_schedule, "_RESCAN", 0.05)
        monkeypatch.setattr(scan_schedule, "_RESCAN_SHARE", 1)
    bench.write("a/keep", "b/keep")
    bench.start(known=versions(bench))
    bench.drained()
    read, passed = inventory.Inventory.read, []

    def read_slowly(self, name):
        if name != b"box" and len(passed) == 1 and name != b"box/" + passed[0].encode():
            passed.append(name.decode()[-1])
            bench.write(f"{passed[0]}/data")
            bench.write(f"{passed[1]}/done", data=b"")
            names = read(self, name)
            time.sleep(2 * SETTLE)
            return names
        if name != b"box" and not passed:
            passed.append(name.decode()[-1])
        return read(self, name)

    monkeypatch.setattr(inventory.Inventory, "read", read_slowly)
    bench.until(lambda: len(bench.files) == 2)
    assert [name[2:] for name in bench.files] == ["data", "done"]


@pytest.mark.parametrize(
    "change", [lambda path: path.chmod(0o600), lambda path: path.write_text("")]
)
def test_another_files_later_change_does_not_put_data_behind_a_marker_found_by_a_scan(
    bench, monkeypatch, change
):
    bench.start()
    read = notifications.Notifications.read

    def read_after_writing(self):
        monkeypatch.setattr(notifications.Notifications, "read", read)
        (bench.root / "new").mkdir()
        bench.write("other", "data", "new/done")
        next_tick()
        events = read(self)
        change(bench.root / "other")
        return events

    monkeypatch.setattr(notifications.Notifications, "read", read_after_writing)
    bench.until(lambda: "new/done" in bench.files)
    assert "data" in bench.files[: bench.files.index("new/done")]


def test_a_file_whose_ctime_lags_cannot_hold_up_the_others_for_ever(bench, nfs, monkeypatch):
    monkeypatch.setattr(settling, "_STUCK", 0)
    status_of = inventory.status_of

    def lagging(name, *rest):
        status = status_of(name, *rest)
        if name != b"box/status":
            return status
        return os.stat_result(status, {"st_mtime_ns": time.time_ns(), "st_ctime_ns": 1})

    monkeypatch.setattr(inventory, "status_of", lagging)
    bench.write("status", "other")
    bench.start()
    assert bench.drained() == ["other"]


def test_a_chmod_does_not_put_data_behind_its_marker(bench):
    bench.start()
    bench.write("data", "data.done")
    (bench.root / "data").chmod(0o600)
    assert bench.drained()[:2] == ["data", "data.done"]


def test_nothing_is_lost_or_reordered_when_events_overflow(bench):
    bench.write("x", "y", "removed")
    bench.start(known=versions(bench))
    bench.drained()
    bench.until(lambda: bench.monitor._timer is not None)
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())):
        os.utime(bench.root / "x")
        os.utime(bench.root / "y")
    bench.write("sub/data")
    bench.write("done", data=b"")
    (bench.root / "removed").unlink()
    assert (bench.drained()[2:], bench.gone) == (["sub/data", "done"], ["removed"])


@pytest.mark.parametrize(
    ("call", "number", "sysctl"),
    [("add_watch", errno.ENOSPC, "max_user_watches"), ("__init__", errno.EMFILE, "instances")],
)
def test_at_a_limit_of_inotify_it_says_so_and_polls(bench, monkeypatch, call, number, sysctl):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(notifications.INotify, call, refuse)
    bench.start()
    bench.write("sub/a")
    assert (bench.drained(), bench.said(sysctl), len(bench.lines)) == (["sub/a"], 1, 1)


def test_a_rescan_finds_writes_through_a_hard_link_or_a_mapping(bench, monkeypatch):
    monkeypatch.setattr(scan_schedule, "_RESCAN", 0.05)
    monkeypatch.setattr(scan_schedule, "_RESCAN_SHARE", 1)
    bench.write("linked", "mapped")
    for name in ("linked", "mapped"):
        os.link(bench.root / name, bench.root.parent / name)
    bench.start(known=versions(bench))
    next_tick()
    bench.write("../linked")
    with (bench.root / "../mapped").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0] = 0
    bench.until(lambda: len(bench.files) == 2)
    assert sorted(bench.files) == ["linked", "mapped"]


@pytest.mark.parametrize("noticed", [False, True])
@pytest.mark.parametrize("remove", [shutil.rmtree, lambda root: root.rename(f"{root}.old")])
def test_a_box_that_is_made_again_is_watched_again(bench, remove, noticed):
    bench.write("old")
    bench.start()
    bench.drained()
    remove(bench.root)
    if noticed:
        bench.until(lambda: bench.said("no such file"))
    bench.write("new")
    bench.drained()
    bench.write("newer")
    assert bench.drained() == ["old", "new", "newer"]
    assert "old" in bench.gone and len(bench.lines) <= 1


def test_a_mount_over_the_box_is_watched_and_so_is_what_it_hid(bench):
    require(disks.why_no_mounts())
    bench.start()
    with disks.tmpfs(bench.root, 1 << 20):
        bench.write("above")
        bench.drained()
    bench.write("below")
    assert bench.drained() == ["above", "below"]
    assert "above" in bench.gone


def test_a_file_becomes_a_directory_and_back(either):
    either.write("x")
    either.start()
    either.drained()
    (either.root / "x").unlink()
    either.write("x/a")
    either.drained()
    shutil.rmtree(either.root / "x")
    either.write("x")
    assert either.drained() == ["x", "x/a", "x"]
    types = [item.entry.type.name for item in either.items if item.entry.name == b"box/x"]
    assert (types[1], "x/a" in either.gone) == ("DIRECTORY", True)


def test_temporary_and_excluded_names_are_left_out_at_any_depth(either):
    either.start(["cache/", "*.log"])
    either.write("sub/a.iso.part", "sub/.a.iso.Xk3PqZ", "sub/x.tmp/a", ".top", "sub/.fecd-1/a")
    either.write("sub/cache/a", "sub/a.log", "sub/.gitignore", "sub/.env.sample")
    assert sorted(either.drained()) == ["sub/.env.sample", "sub/.gitignore"]
    (either.root / "sub/a.iso.part").rename(either.root / "sub/a.iso")
    assert (either.drained()[2:], either.lines, either.gone) == (["sub/a.iso"], [], [])


def test_temporary_names_that_stay_are_named_at_a_bearable_pace(bench, monkeypatch):
    monkeypatch.setattr(watch, "_TEMPORARY_STAY", 0)
    bench.write(".fecd-state", *(f"{n}.part" for n in range(30)))
    bench.start()
    bench.until(lambda: bench.monitor.held == 30)
    bench.drained()
    assert (bench.said("temporary"), bench.said("10 more"), len(bench.lines)) == (20, 1, 21)
    bench.monitor._held_names._period_ends = 0
    bench.until(lambda: bench.said("temporary") == 30)
    assert len(set(bench.lines)) == 31


def test_a_log_that_is_held_open_is_named_once_and_holds_up_nothing(bench):
    bench.start()
    with (bench.root / "log").open("wb", buffering=0) as log:
        bench.write("other")
        bench.until(lambda: bench.monitor.held)
        log.write(b"line")
        assert bench.drained() == ["other"]
        assert open_for_writing(next(i for i in scan(bench.sources).items if b"log" in i.path[-3:]))
    bench.write("log.done")
    assert bench.drained() == ["other", "log", "log.done"]
    bench.until(lambda: not bench.monitor.held)
    assert bench.lines == ["holding back box/log: it is open for writing"]
    assert not any(map(open_for_writing, bench.items))


def test_without_the_right_to_a_lease_a_stalled_upload_waits_for_its_close(bench, monkeypatch):
    monkeypatch.setattr(settling, "use_of", lambda *_: leases.FileUse.UNKNOWN)
    monkeypatch.setattr(settling, "SETTLE", 3600)
    bench.start()
    with (bench.root / "upload").open("wb", buffering=0) as upload:
        bench.until(lambda: b"box/upload" in bench.monitor._watcher._settling.waiting)
        upload.write(b"first half")
        monkeypatch.setattr(settling, "SETTLE", SETTLE)
        bench.until(lambda: bench.monitor.held or bench.files)
        assert not bench.files
    assert bench.drained() == ["upload"]


def test_a_file_that_keeps_changing_is_named_and_holds_up_nothing(either):
    either.start()
    either.write("status", "other")

    def rewrite():
        either.write("status", data=b"%d" % time.time_ns())
        return "other" in either.files and either.lines

    either.until(rewrite)
    assert either.lines[0] == "holding back box/status: it keeps changing"


def test_there_is_no_lease_test_on_nfs(bench, nfs):
    bench.write("a")
    bench.start()
    assert (bench.drained(), bench.lines) == (["a"], [])
    assert not any(map(open_for_writing, bench.items))


def test_a_watcher_waits_for_a_lease_to_break_and_keeps_the_order(bench, monkeypatch):
    monkeypatch.setattr(settling, "_LEASE_WAIT", 60)
    bench.write("data", "data.done")
    with leased(bench.root / "data") as asked:
        bench.start()
        bench.until(lambda: bench.said("box/data: another program holds a lease"))
        assert asked() and not bench.files
    assert bench.drained() == ["data", "data.done"]


def test_the_leases_of_a_backlog_are_broken_together(bench, monkeypatch):
    monkeypatch.setattr(settling, "_LEASE_WAIT", 60)
    bench.write("a", "b")
    with leased(bench.root / "a") as first_asked, leased(bench.root / "b") as second_asked:
        time.sleep(2 * SETTLE)
        bench.start()
        bench.until(lambda: bench.lines)
        assert first_asked() and second_asked()
    assert bench.drained() == ["a", "b"]


def test_a_lease_that_stays_holds_up_nothing(bench, monkeypatch):
    monkeypatch.setattr(settling, "_LEASE_WAIT", 0)
    bench.write("leased", "other")
    with leased(bench.root / "leased"):
        bench.start()
        assert bench.drained() == ["other"]
    bench.until(lambda: "leased" in bench.files)


def test_the_command_waits_for_a_lease_to_break(rig, tmp_path):
    (tmp_path / "box").mkdir()
    (source := tmp_path / "box/a").write_bytes(b"data")
    receiver = rig.receive(tmp_path / "out", "--once")
    with leased(source) as asked:
        sender = rig.send(source.parent, receiver)
        assert asked()
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert (tmp_path / "out/box/a").read_bytes() == b"data"


def test_a_plain_send_can_wait_for_leases(bench, monkeypatch):
    monkeypatch.setattr(lease_waiting, "_NOTABLE", 0)
    bench.write("a", "b")
    bench.start(watch=False)

    async def begin():
        return asyncio.ensure_future(
            wait_for_leases(bench.monitor.listing(), bench, REAL.resources)
        )

    with leased(bench.root / "b") as asked:
        waiting = bench.run(begin())
        bench.until(lambda: bench.said("its lease on box/b"))
        assert asked() and not waiting.done()
    bench.until(waiting.done)
    assert (waiting.result(), len(bench.lines)) == (None, 1)


@pytest.mark.parametrize(("call", "victim"), [("open", "sub/a"), ("listdir", "sub")])
def test_what_cannot_be_read_is_named_once_and_comes_when_it_can(either, call, victim):
    either.write("sub/a", "b")
    real = getattr(os, call)

    def deny(path, *arguments, **options):
        if path == bytes(either.root / victim):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, call, deny)
        either.start()
        either.until(lambda: either.monitor.held)
        assert (either.drained(), either.scanner.failed) == (["b"], True)
    either.until(lambda: "sub/a" in either.files and not either.monitor.held)
    assert (either.said(f"{victim}: permission denied"), either.counters.files_failed) == (1, 1)


def test_a_directory_that_cannot_be_listed_for_a_while_loses_nothing(bench, nfs):
    bench.write("sub/a")
    bench.start()
    bench.drained()

    def fail(_):
        raise OSError(errno.ESTALE, "Stale file handle")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "listdir", fail)
        bench.until(lambda: bench.monitor.held == 2)
    assert (bench.drained(), bench.gone) == (["sub/a"], [])


def test_offers_back_off_until_the_file_changes(either):
    either.write("a")
    either.start()
    either.drained()
    [item] = [item for item in either.items if item.entry.name == b"box/a"]
    for count in (2, 3, 4):
        either.monitor.offer_again(item)
        either.until(lambda count=count: len(either.files) == count)
    assert either.monitor._retries == {b"box/a": 0.04}
    either.write("a", data=b"newer")
    either.drained()
    either.monitor.offer_again(item)
    assert (len(either.drained()), either.monitor._retries) == (5, {})


def test_a_change_that_was_never_taken_is_withdrawn_with_its_file(bench):
    bench.start()
    bench.write("a")
    bench.until(lambda: len(bench.monitor.listing()) == 2, take=False)
    (bench.root / "a").unlink()
    bench.until(lambda: len(bench.monitor.listing()) == 1, take=False)
    assert (bench.drained(), bench.gone) == ([], [])


def test_nothing_is_remembered_of_what_has_gone(either):
    either.start()
    for turn in range(2):
        either.write(*(f"{turn}/{n}/{name}" for n in range(20) for name in ("a", "b.tmp")))
        os.mkfifo(either.root / f"{turn}/pipe")
        either.until(lambda turn=turn: len(either.files) == 20 * (turn + 1))
        shutil.rmtree(either.root / str(turn))
        either.until(lambda turn=turn: str(turn) in either.gone)
    either.drained()
    watcher = either.monitor._watcher
    owners = either.monitor, watcher, watcher._settling, watcher._inventory, watcher._notifications
    held = [value for owner in owners for value in vars(owner).values()]
    assert max(len(value) for value in held if isinstance(value, dict | set | list)) <= 2


def test_a_full_box_is_scanned_once_and_handed_out_in_batches(bench, monkeypatch):
    monkeypatch.setattr(watch, "_SLICE", 50)
    bench.write(*map(str, range(500)))
    time.sleep(2 * SETTLE)
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listings.append(path) or listdir(path))
    bench.start()
    assert 0 < len(bench.monitor.listing()) < 500
    assert (len(bench.drained()), len(listings)) == (500, 1)
