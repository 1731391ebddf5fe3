"""The real commands, moving files over loopback."""

import os
import pty
import select
import signal
import subprocess
import sys

import pytest

from rig.daemons import ANY_PORT, FECD, MIB, digest, free_port, random_file, wait_until
from rig.relay import Relay
from rig.stored import stored_blocks
from rig.waiting import LONG_PATIENCE, PATIENCE
from tests.pair import noise

CHANGING_SENDER = """
import os, sys
from fecd.cli.main import main

def change_and_read(fd, buffers, offset, *flags, read=os.preadv):
    if offset > 2 << 20:
        os.preadv = read
        with open(sys.argv[2], "r+b") as file:
            file.write(b"changed")
    return read(fd, buffers, offset, *flags)

os.preadv = change_and_read
main()
"""
"""The command, whose source is changed once it has read 2 MiB, however fast that goes."""


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", 3 * MIB + 5)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def same(source, out):
    return (out / source.name).read_bytes() == source.read_bytes()


@pytest.mark.slow
def test_the_demo(rig):
    demo = rig.start(*FECD, "demo")
    assert demo.wait(LONG_PATIENCE) == 0  # it repairs 16 MiB, which takes a busy machine long
    assert "With repair: 1 of 1" in demo.stdout
    assert "Without repair: 0 of 1" in demo.stdout


@pytest.mark.parametrize(
    ("code", "link"), [("rlc", "--ber=1e-4"), ("rm", "--ber=1e-4"), ("rlc256", "--reorder=5%")]
)
def test_each_code_carries_a_file_through_the_proxy(rig, source, out, code, link):
    receiver = rig.receive(out, "--count=1")
    proxy = rig.proxy([receiver], "--loss=5%", link, "--seed=1")
    sender = rig.send(source, proxy, "--code", code)
    assert (sender.wait(), receiver.wait(), proxy.stop()) == (0, 0, 0)
    assert same(source, out)
    assert os.listdir(out) == ["a.bin"]
    assert [event["event"] for event in receiver.events()] == ["ready", "file", "summary"]
    assert (
        receiver.events("file")[0].items()
        >= {"path": str(out / "a.bin"), "bytes": 3 * MIB + 5}.items()
    )
    assert sender.ready()["code"].startswith("RM(" if code == "rm" else code)


@pytest.mark.parametrize("mode", ["portable", "batched"])
@pytest.mark.parametrize("at", [ANY_PORT, "[::1]:0"])
@pytest.mark.slow_except("127*-portable", "*::1*-batched")
def test_the_fallback_sockets_and_ipv6(rig, source, out, mode, at):
    env = {"FECD_SOCKETS": mode}
    receiver = rig.receive(out, "--count=1", "--feedback", at=at, env=env)
    wait_until(lambda: receiver.events() or receiver.poll())
    if "cannot listen on [::1]" in receiver.stderr:
        pytest.skip("this host has no IPv6 loopback address")
    assert (rig.send(source, receiver, "--receivers=1", env=env).wait(), receiver.wait()) == (0, 0)
    assert same(source, out)


def test_without_repair_a_receiver_exits_1_and_names_what_is_missing(rig, source, out):
    receiver = rig.receive(out, "--repair=off", "--metrics", ANY_PORT)
    proxy = rig.proxy([receiver], "--ber=1e-3", "--loss=3%")
    sender = rig.send(source, proxy)
    sender.wait()
    wait_until(lambda: "a.bin: missing 9 of 9 generations" in receiver.stderr)
    assert receiver.metrics()["fecd_receive_generations_failed_total"] == 9
    assert (receiver.stop(), proxy.stop(), os.listdir(out)) == (1, 0, [])
    for name in ("packets_lost", "packets_damaged"):
        assert abs(proxy.summary[name] - receiver.summary[name]) <= sender.summary["notices"]


def test_a_keyed_directory_reaches_a_fleet_that_confirms(rig, tmp_path):
    tree, key = tmp_path / "tree", tmp_path / "key"
    (tree / "empty").mkdir(parents=True)
    for number in range(200):
        (tree / f"{number}.txt").write_bytes(noise(number * 100, number))
    assert rig.command("keygen", key).wait() == 0
    flags = ("--key-file", key, "--feedback")
    fleet = [rig.receive(tmp_path / n, *flags, "--name", n, "--count=200") for n in ("x", "y")]
    proxy = rig.proxy(fleet, "--loss=5%", "--ber=1e-3")
    sender = rig.send(tree, proxy, *flags, "--receivers=2", "--patience=30")
    assert [process.wait() for process in (sender, *fleet)] == [0, 0, 0]
    assert sorted(sender.summary["finished"]) == ["x", "y"]
    for name in "xy":
        subprocess.run(["diff", "-r", tree, tmp_path / name / "tree"], check=True, timeout=PATIENCE)
    assert key.stat().st_mode & 0o777 == 0o600


def test_a_sender_names_who_finished_and_exits_1_if_too_few_did(rig, source, out):
    receiver = rig.receive(out, "--feedback", "--name=only")
    sender = rig.send(source, receiver, "--receivers=2", "--patience=4")
    assert (sender.wait(), sender.summary["finished"]) == (1, ["only"])
    assert "1 of 2 receivers confirmed" in sender.stderr


def test_a_killed_receiver_resumes_from_a_restarted_sender(rig, source, out):
    flags = ("--generation=64", "--redundancy=40%", "--interleave=1")
    first = rig.receive(out)
    with Relay(first.address, hold=lambda packet: packet.generation == 20) as relay:  # of 36
        sender = rig.send(source, relay.address, *flags, "--rate=20M", "--passes=100")
        wait_until(lambda: stored_blocks(out) == {0: 20})
        first.kill()
        assert (sender.stop(), os.listdir(out)) == (1, [".fecd"])
    second = rig.receive(out, "--count=1")
    with Relay(second.address, drop=lambda packet: packet.generation in range(20)) as relay:
        rig.send(source, relay.address, *flags, "--rate=20M")
        assert second.wait() == 0
    assert same(source, out)
    assert second.summary["generations_plain"] == 36 - 20


def test_a_carousel_and_a_proxy_may_start_before_the_receiver(rig, source, out):
    at = f"127.0.0.1:{free_port()}"
    proxy = rig.proxy([at], "--loss=10%")
    sender = rig.send(source, proxy, "--loop")
    sender.ready()
    receiver = rig.receive(out, "--count=2", at=at)
    wait_until(lambda: receiver.events("file"))
    random_file(source, MIB, seed=5)
    assert receiver.wait() == 0
    assert same(source, out)
    assert (sender.stop(), proxy.stop()) == (0, 0)
    assert sender.summary["send_errors"] == proxy.summary["packets_overflowed"] == 0


def test_watch_sends_complete_files_and_the_hook_gets_each_name_as_text(rig, tmp_path, out):
    spool, log = tmp_path / "spool", tmp_path / "hook.log"
    spool.mkdir()
    hook = tmp_path / "hook.py"
    hook.write_text(f"import os, sys; open({str(log)!r}, 'ab').write(os.fsencode(sys.argv[1]))")
    name = os.fsdecode(b"$(touch pwned); \x1b[2J\n\xff[red]")
    receiver = rig.start(
        *(*FECD, "receive", "--listen", at := f"127.0.0.1:{free_port()}", "--out", out),
        *("--exec", f"{sys.executable} {hook}"),
    )
    wait_until(lambda: "listening" in receiver.stderr)
    sender = rig.send(spool, at, "--watch")
    sender.ready()
    (spool / "download.part").write_bytes(b"not yet")
    with (spool / "slow").open("wb", buffering=0) as slow:
        slow.write(b"first half, ")
        (spool / name).write_bytes(b"quick")
        wait_until(log.exists)
        assert os.listdir(out / "spool") == [name]
        slow.write(b"second half")
    wait_until(lambda: log.read_bytes().endswith(b"slow"))
    assert (out / "spool/slow").read_bytes() == b"first half, second half"
    assert log.read_bytes() == os.fsencode(f"{out}/spool/{name}{out}/spool/slow")
    wait_until(lambda: len(sender.events("file")) == 2)
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert "spool/$(touch pwned); \\x1b[2J\\n\\xff[red]" in receiver.stderr
    assert bytes.fromhex(sender.events("file")[0]["name_hex"]) == os.fsencode(f"spool/{name}")


def test_watch_sends_again_what_shared_a_generation_with_a_file_that_vanished(rig, tmp_path, out):
    (tmp_path / "spool").mkdir()
    kept, gone = (random_file(tmp_path / "spool" / name, 1000) for name in ("kept", "gone"))
    at = f"127.0.0.1:{free_port()}"
    sender = rig.send(tmp_path / "spool", at, "--watch", "--receivers=1", "--patience=60")
    wait_until(lambda: sender.events("file"))
    gone.unlink()
    assert rig.receive(out, "--feedback", at=at).ready()
    wait_until((out / "spool/kept").exists)
    assert same(kept, out / "spool")


def test_a_file_that_changes_is_not_delivered_and_the_sender_says_so(rig, tmp_path, out):
    source = random_file(tmp_path / "a.bin", 3 * MIB)
    receiver = rig.receive(out)
    flags = ("--to", receiver.address, "--rate=20M", "--interleave=1")
    sender = rig.start(sys.executable, "-c", CHANGING_SENDER, "send", source, *flags)
    assert sender.wait() == 1
    wait_until(lambda: "changed while" in receiver.stderr)
    assert (receiver.stop(), os.listdir(out)) == (1, [])
    assert "a.bin: it changed while it was being sent" in sender.stderr


def test_a_file_can_go_to_standard_output(rig, source, tmp_path):
    with (tmp_path / "copy").open("wb") as copy:
        receiver = rig.receive("-", stdout=copy)
    assert (rig.send(source, receiver).wait(), receiver.wait()) == (0, 0)
    assert (tmp_path / "copy").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.slow_except("True-15", "False-2")
def test_a_signal_ends_each_daemon_with_a_summary(rig, source, out, number, busy):
    receiver = rig.receive(out, "--metrics", ANY_PORT)
    proxy = rig.proxy([receiver], "--ber=2e-2")
    sender = rig.send(source if busy else "udp://127.0.0.1:0", proxy, *["--loop"] * busy)
    sender.ready()
    if busy:
        wait_until(lambda: receiver.metrics()["fecd_receive_generations_failed_total"])
    for process in (receiver, proxy, sender):
        process.popen.send_signal(number)
    for process in (receiver, proxy, sender):
        assert process.wait() == process.summary["status"] == (busy and process is receiver)
        assert "Traceback" not in process.stderr


def test_after_a_silence_the_receiver_says_what_to_check(rig, out):
    receiver = rig.receive(out, "--timeout=0.2")
    assert receiver.wait() == 1
    assert "check the sender's --to and the firewall" in receiver.stderr


@pytest.mark.slow
def test_the_kernels_drops_are_counted(rig, tmp_path, out):
    receiver = rig.receive(out)
    receiver.ready()
    receiver.popen.send_signal(signal.SIGSTOP)
    sender = rig.send(random_file(tmp_path / "big", 150 * MIB), receiver, "--rate=max")
    sender.wait()
    receiver.popen.send_signal(signal.SIGCONT)
    wait_until(lambda: "net.core.rmem_max" in receiver.stderr)
    assert receiver.stop() == 1
    assert receiver.summary["kernel_drops"] > 0


def test_a_terminal_gets_a_progress_bar(rig, source):
    ours, theirs = pty.openpty()
    command = (*FECD, "send", source, "--to", f"127.0.0.1:{free_port()}", "--rate=30M")
    sender, shown = rig.start(*command, stderr=theirs, env={"TERM": "xterm"}), bytearray()

    def shows_a_bar():
        if select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 65536))
        return b"on the wire" in shown

    wait_until(shows_a_bar)
    os.close(ours)
    os.close(theirs)
    assert sender.wait() == 0
    assert b"%" in shown


@pytest.mark.slow
def test_a_small_socket_buffer_names_the_setting_to_raise(rig, out):
    # The real limit is a sysctl of the whole host, so this one asks for little instead.
    small = "import fecd.net.sockets as s, fecd.cli.main as m; s.RECEIVE_BUFFER = 65536; m.main()"
    receiver = rig.start(sys.executable, "-c", small, "receive", "--listen", ANY_PORT, "--out", out)
    wait_until(lambda: "only 64 KiB; raise the sysctl net.core.rmem_max" in receiver.stderr)
    assert receiver.stop() == 0


def test_an_inner_code_carries_a_file_through_dense_single_errors(rig, tmp_path):
    source = random_file(tmp_path / "file", MIB)
    receiver = rig.receive(tmp_path / "inbox", "--once", "--metrics", "127.0.0.1:0")
    proxy = rig.proxy([receiver], "--ber=1e-2", "--burst=1", "--loss=2%", "--seed=1")
    sender = rig.send(source, proxy, "--inner=26%", "--rate=30M")
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "inbox/file") == digest(source)
    assert (sender.ready()["packet_size"], sender.ready()["inner_bytes"]) == (1436, 373)
    summary = receiver.summary
    assert (
        summary["packets_intact"] == 0 < summary["packets_corrected"] < summary["bytes_corrected"]
    )
    assert 0.009 < summary["estimated_ber"] < 0.011

    wrong = rig.send(source, proxy, "--inner=50%", "--packet-size=300")
    assert wrong.wait() == 2 and "raise the packet size" in wrong.stderr
