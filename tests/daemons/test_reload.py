"""What SIGHUP does to any daemon."""

import os
import signal
import socket
from pathlib import Path

import pytest

from fecd.daemons.config import load
from fecd.daemons.settings import ReceiveSettings, SendSettings, TunnelSettings
from fecd.errors import UsageError
from fecd.storage.keys import write_new_key, write_new_signing_key
from rig.daemons import ANY_PORT, FECD
from rig.waiting import PATIENCE, wait_until

RECEIVER = {"listen": ANY_PORT, "out": "inbox"}


@pytest.fixture(autouse=True)
def key_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        write_new_key(Path(name))
    write_new_signing_key(Path("site"))


def configure(text):
    Path("config").write_text(text)


def test_a_variable_is_split_at_commas_unless_it_names_a_file(monkeypatch):
    monkeypatch.setenv("FECD_KEY_FILE", "a,b")
    assert load(ReceiveSettings, "receive", RECEIVER).key_file == [Path("a"), Path("b")]
    Path("a,b").touch()
    assert load(ReceiveSettings, "receive", RECEIVER).key_file == [Path("a,b")]


@pytest.mark.parametrize(
    ("kind", "flags"), [(SendSettings, {"sources": "a"}), (TunnelSettings, {"accept": ANY_PORT})]
)
def test_those_who_begin_take_one_key(kind, flags):
    flags = flags | {"to": "127.0.0.1:9"}
    assert len(kind(**flags, key_file=["a", "./a"]).read_keys().ring.keys) == 1
    with pytest.raises(UsageError, match="takes one --key-file, and 2 different keys"):
        kind(**flags, key_file=["a", "b"]).read_keys()


def test_streams_are_not_signed():
    with pytest.raises(UsageError, match="--sign-key is for files"):
        load(SendSettings, "send", {"sources": "-", "to": "127.0.0.1:9", "sign_key": "site"})
    with pytest.raises(UsageError, match="streams are not signed"):
        load(ReceiveSettings, "receive", RECEIVER | {"out": "udp://127.0.0.1:9", "trust": "k"})


def test_a_reload_applies_all_that_it_can_or_nothing(rig):
    configure('key-file = "a"\ntrust = "site.pub"\nout = "other"')
    receiver = rig.receive("inbox", "--config=config", f"--metrics={ANY_PORT}")
    first = receiver.reload()
    assert (first["changed"], first["needs_restart"], first["signers"]) == ([], [], ["site"])
    os.mkfifo("pipe")
    refusals = {
        'key-file = "b"\ntrust = "site"': "holds a signing key",
        'key-file = "b"\ntrust = []': "no trust is left",
        'trust = "site.pub"': "no key-file is left",
        'key-file = "gone"': "cannot read gone",
        'key-file = "pipe"': "is a pipe",
        'key-file = "b"\ntrust = "site.pub"\nmemory = "1"': "config: memory",
        'key-file = "b': "config, line 1",
    }
    for text, why in refusals.items():
        configure(text)
        assert why in receiver.reload()["error"]
    configure('key-file = ["a", "b"]\ntrust = "site.pub"\nout = "third"\nfeedback = true')
    last = receiver.reload()
    assert (last["changed"], last["needs_restart"]) == (["key-file"], ["feedback"])
    assert last["keys"][0] == first["keys"][0] != last["keys"][1]
    assert receiver.reload()["needs_restart"] == ["feedback"]
    assert receiver.metrics()["fecd_receive_reloads_failed_total"] == len(refusals)
    assert (receiver.stop(), receiver.summary["reloads"]) == (0, 3)
    assert "a restart is needed to change: feedback" in receiver.stderr


@pytest.mark.parametrize(("other_refused", "status"), [(False, 0), (True, 1)])
def test_a_refusal_no_longer_counts_once_its_transfer_is_delivered(rig, other_refused, status):
    Path("file").write_text("text")
    configure('key-file = "a"')
    receiver = rig.receive("inbox", "--config=config", "--feedback", f"--metrics={ANY_PORT}")
    if other_refused:
        assert rig.send("file", receiver).wait() == 0
    sender = rig.send("file", receiver, "--key-file=b", "--feedback", f"--patience={PATIENCE}s")
    refused = 1 + other_refused
    wait_until(lambda: receiver.metrics()["fecd_receive_transfers_ignored_total"] == refused)
    configure('key-file = ["a", "b"]')
    receiver.reload()
    assert (sender.wait(), Path("inbox/file").read_text()) == (0, "text")
    assert (receiver.stop(), receiver.summary["transfers_ignored"]) == (status, refused)


def test_a_first_key_needs_a_restart(rig):
    configure("")
    receiver = rig.receive("inbox", "--config=config")
    receiver.ready()
    configure('key-file = "a"')
    assert "a first key-file needs a restart" in receiver.reload()["error"]


def test_key_files_are_read_again_without_a_config_file_and_systemd_is_told(rig):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("notify")
        manager.settimeout(PATIENCE)
        receiver = rig.receive("inbox", "--key-file=a", env={"NOTIFY_SOCKET": "notify"})
        while not manager.recv(4096).startswith(b"READY=1"):
            pass
        Path("b").replace("a")
        assert receiver.reload()["changed"] == ["key-file"]
        assert manager.recv(4096).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(4096) == b"READY=1"


def test_a_signal_before_the_daemon_is_ready_is_kept(rig):
    os.mkfifo("config")
    receiver = rig.receive("inbox", "--config=config")
    with open("config", "w") as first_reading:  # This waits until the daemon reads its settings.
        os.unlink("config")
        configure('key-file = ["a", "b"]')
        receiver.popen.send_signal(signal.SIGHUP)
        first_reading.write('key-file = "a"')
    assert len(wait_until(lambda: receiver.events("reloaded"))[0]["keys"]) == 2
    assert receiver.events()[0]["event"] == "ready"


def test_a_closing_terminal_ends_a_daemon_unless_it_runs_under_nohup(rig):
    def start(*wrapper):
        keyboard, line = os.openpty()
        command = [*FECD, "proxy", "--json", f"--listen={ANY_PORT}", "--to=127.0.0.1:9"]
        daemon = rig.start("setsid", "--ctty", *wrapper, *command, stdin=line)
        os.close(line)
        return daemon, keyboard

    (kept, first), (plain, second) = start("nohup"), start()
    assert [daemon.reload()["event"] for daemon in (kept, plain)] == ["reloaded"] * 2
    os.close(first)
    os.close(second)
    assert (plain.wait(), plain.summary["status"]) == (0, 0)
    assert kept.reload()["event"] == "reloaded"


def test_the_proxy_changes_its_link(rig, new_app):
    configure('loss = "100%"')
    source, target = new_app(), new_app()
    to = f"127.0.0.1:{target.getsockname()[1]}"
    proxy = rig.proxy([to], "--config=config", f"--metrics={ANY_PORT}")
    at = "127.0.0.1", int(proxy.address.rpartition(":")[2])
    source.sendto(b"lost", at)
    wait_until(lambda: proxy.metrics()["fecd_proxy_packets_lost_total"])
    configure('ber = "90%"\nburst = 1')
    assert proxy.reload()["event"] == "reload_failed"
    configure("seed = 1")
    event = proxy.reload()
    assert (event["changed"], event["needs_restart"]) == (["loss"], ["seed"])
    source.sendto(b"passed", at)
    assert target.recv(100) == b"passed"
