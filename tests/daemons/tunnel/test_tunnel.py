"""`fecd tunnel`, through the real commands on loopback."""

import socket

import pytest

from fecd.net.address import Address
from rig.daemons import ANY_PORT, FECD, free_port, wait_until
from tests.daemons.hosts import arrives
from tests.daemons.test_streams import address_of, name_of
from tests.pair import noise

PATIENT = "--latency=5s"
"""So that a busy machine makes no datagram late."""


def connected(entrance, times=1):
    return wait_until(lambda: entrance.stderr.count("connected to") >= times)


def ask(client, entrance, server, question):
    """Returns the address by which the server knows the client."""
    client.sendto(question, name_of(entrance))
    heard, origin = server.recvfrom(65536)
    assert heard == question
    server.sendto(question[::-1], origin)
    assert client.recvfrom(65536) == (question[::-1], name_of(entrance))
    return origin


@pytest.mark.parametrize("host, sockets", [("127.0.0.1", "offload"), ("::1", "portable")])
@pytest.mark.slow_except("127*")
def test_each_client_gets_its_own_replies_through_loss(rig, new_app, tmp_path, host, sockets):
    assert rig.command("keygen", tmp_path / "key").wait() == 0
    flags, env = (PATIENT, "--key-file", tmp_path / "key"), {"FECD_SOCKETS": sockets}
    server, at = new_app(host), str(Address(host, 0))
    far = rig.tunnel_server(address_of(server), *flags, "--metrics", ANY_PORT, env=env)
    proxy = rig.proxy([far], "--loss=10%", "--duplicate=5%", "--ber=1e-5", "--seed=1")
    entrances = [rig.tunnel_client(proxy, *flags, at=at, env=env) for _ in range(2)]
    clients = [(new_app(host), entrance) for entrance in entrances for _ in range(3)]
    assert all(map(connected, entrances))
    known_as = {}
    for seed, size in enumerate([0, 1, 160, 1316, 1452, 9000, 65507] * 6):
        client, entrance = clients[seed % len(clients)]
        origin = ask(client, entrance, server, noise(size, seed))
        assert known_as.setdefault(client, origin) == origin
    assert len(set(known_as.values())) == len(clients)
    metrics = far.metrics()
    assert (metrics["fecd_tunnel_connections"], metrics["fecd_tunnel_flows"]) == (2, 6)

    assert [entrance.stop() for entrance in entrances] == [0, 0]
    wait_until(lambda: far.metrics()["fecd_tunnel_flows"] == 0)
    assert far.metrics()["fecd_tunnel_buffer_bytes"] == 0
    assert far.stop() == 0
    summary = far.summary
    assert (summary["datagrams_delivered"], summary["datagrams_sent"]) == (42, 42)
    assert summary["datagrams_lost"] == 0 < summary["packets_recovered"]


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.slow_except("kill")
def test_either_end_may_start_first_and_be_restarted(rig, new_app, ending):
    server, client = new_app(), new_app()
    near_at, far_at = (f"127.0.0.1:{free_port()}" for _ in range(2))
    near = rig.tunnel_client(far_at, PATIENT, at=near_at)
    near.ready()
    far = rig.tunnel_server(address_of(server), PATIENT, at=far_at)
    connected(near)
    ask(client, near, server, b"first")

    getattr(far, ending)()
    rig.tunnel_server(address_of(server), PATIENT, at=far_at)
    connected(near, times=2)
    client.sendto(b"second", name_of(near))
    wait_until(lambda: server.recv(100) == b"second")

    getattr(near, ending)()
    near = rig.tunnel_client(far_at, PATIENT, at=near_at)
    connected(near)
    ask(client, near, server, b"third")


def test_only_the_forward_address_can_reply_and_it_may_come_late(rig, new_app):
    port, client, stranger = free_port(), new_app(), new_app()
    far = rig.tunnel_server(f"127.0.0.1:{port}", PATIENT, "--metrics", ANY_PORT)
    connected(near := rig.tunnel_client(far, PATIENT))
    client.sendto(b"to a closed port", name_of(near))
    wait_until(lambda: far.metrics()["fecd_tunnel_datagrams_delivered_total"])
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", port))
        server.settimeout(30)
        stranger.sendto(b"forged", ask(client, near, server, b"one"))
        wait_until(lambda: "replies must come from" in far.stderr)
        ask(client, near, server, b"two")


@pytest.mark.slow
def test_resting_flows_give_way_under_a_low_limit_on_open_files(rig, new_app):
    server, limit = new_app(), ("prlimit", "--nofile=67:67")
    flags = "--json", "--listen", ANY_PORT, "--forward", address_of(server), PATIENT
    far = rig.start(*limit, *FECD, "tunnel", *flags)
    connected(near := rig.tunnel_client(far, PATIENT))
    for _ in range(3):
        ask(new_app(), near, server, b"one of three")
    for late in [new_app() for _ in range(4)]:  # too many even if the first three have rested
        late.sendto(b"too many", name_of(near))
    wait_until(lambda: "ignoring new clients: 3 are active" in far.stderr)
    assert arrives(late, name_of(near), server, b"later")
    assert "room for only 3 clients" in far.stderr


def test_each_mismatch_is_named(rig, new_app, tmp_path):
    for name in ("key", "other"):
        assert rig.command("keygen", tmp_path / name).wait() == 0
    keyed = rig.tunnel_server(address_of(new_app()), "--key-file", tmp_path / "key")
    plain, receiver = rig.tunnel_server(address_of(new_app())), rig.receive(tmp_path / "inbox")
    ends = [
        rig.tunnel_client(keyed),
        rig.tunnel_client(keyed, "--key-file", tmp_path / "other"),
        rig.tunnel_client(plain, "--key-file", tmp_path / "key"),
        rig.tunnel_client(receiver),
    ]
    rig.send(tmp_path / "key", plain)
    wait_until(lambda: "has no key; give the other" in keyed.stderr)
    wait_until(lambda: "another --key-file" in keyed.stderr)
    wait_until(lambda: "this one has none" in plain.stderr and "fecd receive" in plain.stderr)
    wait_until(lambda: "fecd tunnel --listen" in receiver.stderr)
    assert not any("connected to" in end.stderr for end in ends)


@pytest.mark.parametrize(
    "arguments, complaint",
    [
        ("tunnel", "give --accept and --to"),
        ("tunnel --accept 1 --forward 127.0.0.1:2", "give --accept and --to"),
        ("tunnel --listen 1 --forward 127.0.0.1:2 --to 127.0.0.1:3", "give --accept and --to"),
        ("tunnel --listen 127.0.0.1:7 --forward 127.0.0.1:7", "its own packets"),
        ("tunnel --listen 239.1.1.1:7 --forward 127.0.0.1:7", "multicast group"),
        ("tunnel --listen 127.0.0.1:0 --forward 0.0.0.0:7", "names no host"),
        ("tunnel --listen 127.0.0.1:0 --forward 53", "name the host too"),
        ("tunnel --listen 127.0.0.1:0 --forward 127.0.0.1:7 --latency 120", "--latency"),
        ("tunnel --listen 127.0.0.1:0 --forward 127.0.0.1:7 --latency 1ms", "from 5ms to 10s"),
        ("send README.md --to 127.0.0.1:7 --latency 1s", "--latency is for streams"),
        ("send - --to 127.0.0.1:7 --latency 1s --flush 1s", "exclude each other"),
        ("send - --to 127.0.0.1:7 --latency 1s --code rm", "rlc or rlc256"),
    ],
)
def test_a_wrong_call_is_explained(rig, arguments, complaint):
    process = rig.command(*arguments.split())
    assert process.wait() == 2
    assert complaint in process.stderr


def test_a_config_file_serves_a_tunnel(rig, new_app, tmp_path):
    server, config = new_app(), tmp_path / "fecd.toml"
    config.write_text(
        f'latency = "5s"\n[tunnel]\nlisten = "{ANY_PORT}"\nforward = "{address_of(server)}"\n'
    )
    far = rig.fecd("tunnel", "--config", config)
    assert far.ready()["forward"] == address_of(server)
    connected(near := rig.tunnel_client(far, PATIENT))
    ask(new_app(), near, server, b"hello")
