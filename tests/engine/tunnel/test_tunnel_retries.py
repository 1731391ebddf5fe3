"""How a tunnel's ends treat an address that is silent, or whose link has no room."""

import numpy as np

from fecd.engine.tunnel.end import Change
from tests.engine.tunnel.test_tunnel import connected
from tests.live import Network, load


def test_a_client_slows_down_and_asks_for_new_ports_ever_less_often():
    network = Network()
    client, asked_at = network.start_client(), []
    client.cut = True
    while network.now < 300:
        asked = client.changes().count(Change.STILL_SILENT)
        network.run(1.0)
        asked_at += [int(network.now - 0.5)] * (client.changes().count(Change.STILL_SILENT) - asked)
    pauses = np.diff([at for at, _, _ in client.sent])
    assert np.allclose(pauses[:30], 0.2) and np.allclose(pauses[-130:], 2.0)
    assert np.allclose(asked_at, [10, 30, 70, 130, 190, 250], atol=1)


def test_datagrams_do_not_keep_up_the_quick_pace_for_ever():
    network, client = connected()
    client.cut = network.server.cut = True
    network.run(150, load((100, 10), 1500), client)
    assert sum(at > network.now - 20 for at, _, _ in client.sent) == 10


def test_a_connection_goes_on_from_a_new_port():
    network, client = connected()
    client.cut = True
    network.run(20)
    assert Change.STILL_SILENT in client.changes()
    client.cut, client.address = False, "new port"
    client.engine.redirect("server")
    network.run(0.2)
    assert client.engine.connections and Change.MOVED in network.server.changes()


def test_a_busy_address_gets_nothing_and_the_others_go_on():
    network, _ = connected()
    network.start_client("other")
    network.run(1.0)
    server = network.server
    for connection in server.engine.connections:
        server.give(b"data", network.now, connection=connection)

    def served(now, busy):
        return {to for _, to in iter(lambda: server.engine.poll_transmit(now, busy), None)}

    assert served(network.now, {"client"}) == {"other"}
    assert server.engine.deadline() > network.now
    assert "client" in served(network.now + 0.001, ())
