"""`fecd send --from`."""

from types import SimpleNamespace

import pytest

from fecd.daemons.config import load
from fecd.daemons.send.link.udp.shared_port import owner_of
from fecd.daemons.settings import SendSettings
from fecd.errors import UsageError
from fecd.net.address import Address
from rig.cable import configure
from rig.daemons import GROUP, free_port
from tests.daemons.hosts import app, cable
from tests.daemons.test_streams import address_of

__all__ = ["app", "cable"]


@pytest.fixture
def source(tmp_path):
    (tmp_path / "a").write_text("text")
    return tmp_path / "a"


def test_every_destination_sees_the_one_port(rig, source, cable, app):
    configure(cable.near, "addr add 10.77.0.9/24 dev eth0")
    listeners = [app(cable.far, at) for at in ("10.77.0.2", "10.77.0.2", "fd77::2")]
    for given, some, hosts in (
        (":4000", listeners, ["10.77.0.1", "10.77.0.1", "fd77::1"]),
        ("10.77.0.9:4001", [app(cable.far, "10.77.0.2")], ["10.77.0.9"]),
    ):
        to = ",".join(map(address_of, some))
        assert rig.send(source, to, "--from", given, host=cable.near).wait() == 0
        port = int(given[-4:])
        assert [sock.recvfrom(2000)[1][:2] for sock in some] == [(host, port) for host in hosts]


@pytest.mark.parametrize("absent", [0, 1])
@pytest.mark.slow_except("0")
def test_each_destination_is_credited_with_its_own_reports(rig, tmp_path, source, absent):
    receivers = [rig.receive(tmp_path / str(n), "--feedback").address for n in range(3)]
    nobody = [f"127.0.0.1:{free_port()}"] * absent
    flags = "--feedback", f"--from=127.0.0.1:{free_port()}", f"--patience={30 - 25 * absent}"
    sender = rig.send(source, ",".join(nobody + receivers), *flags)
    assert sender.wait() == absent and len(sender.summary["finished"]) == 3
    assert sender.stderr.count("no receiver answered from") == absent
    assert all(f"no receiver answered from {to}" in sender.stderr for to in nobody)


def test_a_group_and_a_host_with_a_number_of_receivers(rig, tmp_path, source, cable):
    places = GROUP, "10.77.0.2:5001"
    for at in places:
        rig.receive(tmp_path / at, "--feedback", at=at, host=cable.far).ready()
    sender = rig.send(source, ",".join(places), "--from=:4000", "--receivers=2", host=cable.near)
    assert sender.wait() == 0


def test_a_second_sender_finds_the_port_in_use(rig, source):
    flags = f"--from=127.0.0.1:{free_port()}", "--loop", "--rate=100k"
    rig.send(source, "127.0.0.1:9", *flags).ready()
    second = rig.send(source, "127.0.0.1:9", *flags)
    assert second.wait() == 1 and "cannot send from 127.0.0.1" in second.stderr
    assert "address already in use" in second.stderr


@pytest.mark.parametrize(
    ("origin", "owner"),
    [
        ("10.0.0.1:5001", 1),
        ("[::ffff:10.0.0.2]:40000", 2),
        ("[fd00::9]:40000", 3),
        ("10.0.0.1:40000", None),
        ("10.0.0.9:5000", None),
    ],
)
def test_a_report_counts_for_a_destination_only_beyond_doubt(origin, owner):
    places = "10.0.0.1:5000", "10.0.0.1:5001", "10.0.0.2:5000", "[ff15::1]:5000"
    destinations = [SimpleNamespace(to=Address.parse(to)) for to in places]
    expected = None if owner is None else destinations[owner]
    assert owner_of(Address.parse(origin), destinations) is expected


def test_it_is_a_setting_in_files_and_variables(tmp_path, monkeypatch):
    (tmp_path / "config").write_text('[send]\nfrom = ":4000"')
    flags = {"sources": ["-"], "to": "127.0.0.1:9", "config": tmp_path / "config"}
    assert load(SendSettings, "send", flags).from_.port == 4000
    monkeypatch.setenv("FECD_FROM", "127.0.0.1:4001")
    assert load(SendSettings, "send", flags).from_ == Address("127.0.0.1", 4001)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"from_": "127.0.0.1"}, "^--from: '127.0.0.1' is not an address; add the port"),
        ({"from_": "[::1]:4000"}, "must both be IPv4 or both be IPv6"),
        ({"from_": GROUP}, "an address of this host alone"),
        ({"from_": ":4000", "feedback": True, "to": f"{GROUP},127.0.0.1:9"}, "--receivers"),
    ],
)
def test_a_wrong_call_is_explained(flags, words):
    with pytest.raises(UsageError, match=words):
        load(SendSettings, "send", {"sources": ["a"], "to": "127.0.0.1:9"} | flags)
