"""A middlebox that drops a tunnel's source port for good."""

import asyncio

import fecd
from fecd.net.address import Address
from tests.daemons.test_streams import address_of, name_of


class Middlebox(asyncio.DatagramProtocol):
    """It serves one client, and passes nothing from the first port that it sees."""

    def __init__(self, server):
        self._server, self.ports = server, []

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, data, origin):
        if origin == self._server:
            self._transport.sendto(data, self.ports[-1])
            return
        self.ports += [origin] * (origin not in self.ports)
        if origin != self.ports[0]:
            self._transport.sendto(data, self._server)


def test_the_command_and_the_library_get_through_from_a_new_port(rig, new_app):
    server, client = new_app(), new_app()
    far = name_of(rig.tunnel_server(address_of(server), "--latency=5s"))

    async def main():
        listen = asyncio.get_running_loop().create_datagram_endpoint
        boxes = [await listen(lambda: Middlebox(far), ("127.0.0.1", 0)) for _ in range(2)]
        first, second = (transport.get_extra_info("sockname") for transport, _ in boxes)
        near = rig.tunnel_client(str(Address.of(first)), "--latency=5s")
        async with await fecd.connect(second, latency=5) as stream:
            while not (stream.connected and "connected to" in near.stderr):
                await asyncio.sleep(0.05)
            await stream.send(b"library")
            client.sendto(b"command", name_of(near))
            heard = {await asyncio.to_thread(server.recv, 99) for _ in range(2)}
            assert heard == {b"library", b"command"} and stream.sockname == boxes[1][1].ports[-1]
        for transport, _ in boxes:
            transport.close()
        assert "trying from a new port" in near.stderr

    asyncio.run(asyncio.wait_for(main(), 30))
