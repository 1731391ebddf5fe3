"""Real daemons say what they are doing, and what is wrong."""

import json
import os
import signal
import subprocess

import pytest

from fecd.storage.keys import write_new_key
from rig.cable import two_hosts
from rig.daemons import ANY_PORT, FECD, GROUP, free_port, in_host, random_file, wait_until
from rig.relay import Relay
from rig.waiting import PATIENCE
from tests.daemons.hosts import inside

METRICS = f"--metrics={ANY_PORT}"


def status_when(daemon, holds):
    return wait_until(lambda: holds(status := daemon.status()) and status)


def problem(daemon, kind):
    """Waits for a problem of this kind, and for its words to be in the log too."""
    status = status_when(daemon, lambda status: kind in kinds(status))
    [found] = [each for each in status["problems"] if each["kind"] == kind]
    wait_until(lambda: (found["detail"] or found["text"]).partition("; ")[2] in daemon.stderr)
    return found


def kinds(status):
    return [each["kind"] for each in status["problems"]]


def states(status):
    return [each["state"] for each in status["transfers"]]


def test_a_file_is_followed_from_the_sender_through_the_proxy_to_the_disk(rig, tmp_path):
    (box := tmp_path / "box").mkdir()
    random_file(box / "secret.iso", 600_000)
    receiver = rig.receive(tmp_path / "secret-out", METRICS, "--feedback", "--name=edge")
    assert (receiver.status()["state"], receiver.status()["name"]) == ("idle", "edge")
    proxy = rig.proxy([receiver], METRICS, "--loss=5%", "--seed=1")
    with Relay(proxy.address, hold=lambda packet: (packet.generation or 0) > 0) as relay:
        flags = ("--watch", "--receivers=1", "--generation=64", "--interleave=1", METRICS)
        sender = rig.send(box, relay.address, *flags)
        status = status_when(receiver, lambda s: any(t["done_bytes"] for t in s["transfers"]))
        [transfer] = status["transfers"]
        assert transfer["done_bytes"] < transfer["size_bytes"] == 600_000
        assert (transfer["file"], transfer["files"]) == ("box/secret.iso", 1)
        assert transfer["id"] == sender.status()["transfers"][0]["id"]
        assert sender.status()["state"] == "working"
        relay.release()
        for daemon in (sender, receiver):
            status = status_when(daemon, lambda s: states(s) == ["done"] and s["state"] == "idle")
            assert status["transfers"][0]["done_bytes"] == 600_000
            assert "secret" not in status["activity"]
    assert 0 < status_when(proxy, lambda status: status["link"]["loss"])["link"]["loss"] < 1
    assert status_when(receiver, lambda status: status["link"]["recovery"])["link"]["recovery"] == 1


def test_streams_are_followed_at_both_ends(rig, tmp_path):
    receiver = rig.receive("-", METRICS, stdout=subprocess.PIPE)
    sender = rig.send("-", receiver, METRICS, stdin=subprocess.PIPE)
    datagrams = rig.send(f"udp://{ANY_PORT}", f"127.0.0.1:{free_port()}", METRICS)
    assert sender.status()["activity"] == "waiting for standard input"
    assert datagrams.status()["activity"] == f"waiting for datagrams at {datagrams.address}"
    sender.popen.stdin.write(b"x" * 5000)
    sender.popen.stdin.flush()
    for daemon in (sender, receiver):
        status = status_when(daemon, lambda s: [t["done_bytes"] for t in s["transfers"]] == [5000])
        assert status["transfers"][0]["size_bytes"] is None


def test_a_senders_goodput_has_compressed_files_at_their_size(rig, tmp_path):
    (box := tmp_path / "box").mkdir()
    sender = rig.send(box, f"127.0.0.1:{free_port()}", "--watch", "--compress", METRICS)
    sender.status()
    (tmp_path / "text").write_bytes(b"words " * 500_000)
    (tmp_path / "text").rename(box / "text")
    link = status_when(sender, lambda status: status["link"]["goodput_bits"])["link"]
    assert link["goodput_bits"] > link["wire_bits"]


def test_a_tunnel_fails_until_its_other_end_answers(rig):
    at = f"127.0.0.1:{free_port()}"
    near = rig.tunnel_client(at, METRICS)
    assert (near.status()["state"], kinds(near.status())) == ("failing", ["peer_silent"])
    far = rig.tunnel_server(f"127.0.0.1:{free_port()}", METRICS, at=at)
    for end in (near, far):
        status = status_when(end, lambda status: "connected to" in status["activity"])
        assert (status["role"], status["state"], status["problems"]) == ("tunnel", "idle", [])


def test_a_receiver_names_the_key_the_packet_size_and_feedback(rig, tmp_path):
    source = random_file(tmp_path / "source", 200_000)
    for name in ("ours", "theirs"):
        write_new_key(tmp_path / name)
    keyed = rig.receive(tmp_path / "keyed", METRICS, f"--key-file={tmp_path / 'ours'}")
    mute, starved = (rig.receive(tmp_path / name, METRICS) for name in ("mute", "starved"))
    rig.send(source, keyed, f"--key-file={tmp_path / 'theirs'}")
    rig.send(source, mute, "--receivers=1")
    with Relay(starved.address, drop=lambda packet: packet.generation is not None) as relay:
        rig.send(source, relay.address)
        assert "--packet-size" in problem(starved, "packet_size")["text"]
    assert "--key-file" in problem(keyed, "wrong_key")["text"]
    assert kinds(status_when(keyed, lambda s: s["link"]["recovery"] == 0)) == ["wrong_key"]
    assert "--feedback" in problem(mute, "no_feedback")["text"]
    wait_until(lambda: "without --feedback" in mute.stderr)
    assert (keyed.status()["state"], starved.status()["state"]) == ("failing", "failing")
    assert mute.status()["state"] != "failing"


def test_an_idle_senders_calls_tell_a_receiver_as_much(rig, tmp_path):
    (box := tmp_path / "box").mkdir()
    for name in ("ours", "theirs"):
        write_new_key(tmp_path / name)
    ours, theirs = (f"--key-file={tmp_path / name}" for name in ("ours", "theirs"))
    keyed = rig.receive(tmp_path / "keyed", METRICS, "--feedback", theirs)
    mute = rig.receive(tmp_path / "mute", METRICS, ours)
    sender = rig.send(box, keyed, f"--to={mute.address}", "--watch", "--expect=edge", ours, METRICS)
    assert problem(keyed, "wrong_key")["grave"]
    assert not problem(mute, "no_feedback")["grave"]
    assert [(h["name"], h["state"]) for h in sender.status()["receivers"]] == [("edge", "silent")]
    assert sender.status()["transfers"] == []


def test_a_failure_and_a_bad_reload_stand_until_they_are_made_good(rig, tmp_path):
    source = random_file(tmp_path / "secret", 400_000)
    (config := tmp_path / "fecd.toml").touch()
    receiver = rig.receive(tmp_path / "out", METRICS, f"--config={config}")
    flags = ("--generation=64", "--outage=0")
    with Relay(receiver.address, drop=lambda packet: packet.generation == 1) as relay:
        rig.send(source, relay.address, *flags)
        failure = problem(receiver, "not_delivered")
    assert "secret" in failure["detail"] and "secret" not in failure["text"]
    assert states(receiver.status()) == ["failed"]
    config.write_text("nonsense")
    os.kill(receiver.popen.pid, signal.SIGHUP)
    assert "fecd.toml" not in problem(receiver, "reload_failed")["text"]
    config.write_text("")
    os.kill(receiver.popen.pid, signal.SIGHUP)
    rig.send(source, receiver, *flags)
    assert "done" in states(status_when(receiver, lambda s: s["state"] == "idle" and not kinds(s)))


def test_packets_that_cannot_be_decoded_are_no_progress(rig, tmp_path):
    receiver = rig.receive(tmp_path / "out", METRICS, "--repair=off")
    proxy = rig.proxy([receiver], "--ber=2e-3", "--seed=1")
    rig.send(random_file(tmp_path / "source", 300_000), proxy, "--loop", "--rate=10M")
    status = status_when(receiver, lambda s: "poor_recovery" in kinds(s) and s["transfers"])
    assert status["state"] == "failing"
    assert status["transfers"][0]["done_bytes"] < 300_000


@pytest.mark.slow
def test_a_wrong_interface_a_firewall_and_a_pulled_cable_are_named(rig, tmp_path, namespaces):
    source = random_file(tmp_path / "secret", 20_000)
    with two_hosts() as cable:
        cable.make()
        cable.make("eth1", 78)
        near, far = cable
        rule = "type filter hook input priority 0; udp dport 6000 drop;"
        wall = f"table ip wall {{ chain in {{ {rule} }}; }}"
        subprocess.run([*in_host(far), "nft", wall], check=True, timeout=PATIENCE)
        astray = rig.receive(tmp_path / "a", METRICS, "--interface=eth1", at=GROUP, host=far)
        walled = rig.receive(tmp_path / "b", METRICS, at="6000", host=far)
        flags = ("--to=10.77.0.2:6000", "--interface=eth0", "--loop", "--rate=200k")
        sender = rig.send(source, GROUP, *flags, "--metrics=9100", host=near)

        advice = inside(far, lambda: problem(astray, "nothing_heard"))["text"]
        assert "only eth1 is listened on, and not eth0" in advice
        assert "firewall" in inside(far, lambda: problem(walled, "nothing_heard"))["text"]

        ask = [*FECD, "status", "--json"]
        seen = [
            subprocess.check_output([*in_host(host), *ask, at], timeout=PATIENCE)
            for host, at in ((near, "9100"), (far, "10.77.0.1:9100"))
        ]
        assert [b"secret" in each for each in seen] == [True, False]
        assert json.loads(seen[1])["transfers"][0]["size_bytes"] == 20_000

        cable.set_far_end("down")
        inside(near, lambda: status_when(sender, lambda status: "link_down" in kinds(status)))
        cable.set_far_end("up")
        inside(near, lambda: status_when(sender, lambda status: "link_down" not in kinds(status)))


@pytest.mark.slow
def test_without_metrics_nothing_of_the_status_is_loaded(rig, tmp_path):
    flags = ("--json", "--listen", ANY_PORT, "--out", tmp_path, "--timeout=0.01")
    receiver = rig.start(FECD[0], "-X", "importtime", *FECD[1:], "receive", *flags)
    receiver.ready()
    receiver.wait()
    assert "fecd.daemons.receive.pipeline" in receiver.stderr
    for module in ("fecd.status", "prometheus_client", "fecd.daemons.problems"):
        assert module not in receiver.stderr
