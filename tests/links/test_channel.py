import asyncio
import os
import socket

import pytest
import uvloop

from fecd.errors import FecdError
from fecd.links.address import SerialDevice, TcpServer
from fecd.links.channel import Channel

EVERY_BYTE = bytes(range(256))


async def read_all(channel, size):
    data = b""
    while len(data) < size:
        data += await channel.read()
    return data


def test_a_serial_port_is_waited_for_and_opened_again(tmp_path):
    path = tmp_path / "port"

    async def run():
        changes = asyncio.Queue()
        channel = Channel(SerialDevice(str(path), 9600), changes.put_nowait)
        reading = asyncio.create_task(read_all(channel, 256))
        assert await changes.get() == "no such file or directory"
        for _ in range(2):
            assert not await channel.write(b"lost")
            far, near = os.openpty()
            path.symlink_to(os.ttyname(near))
            os.close(near)
            while await changes.get():
                pass
            os.write(far, EVERY_BYTE)
            assert await reading == EVERY_BYTE
            assert await channel.write(b"\n\x11") and await channel.drain()
            assert os.read(far, 9) == b"\n\x11"
            reading = asyncio.create_task(read_all(channel, 256))
            path.unlink()
            os.close(far)
            assert await changes.get()
        reading.cancel()

    uvloop.run(run())


def test_a_server_is_waited_for_and_dialled_again():
    async def run():
        changes, loop = asyncio.Queue(), asyncio.get_running_loop()
        channel = Channel(TcpServer(*server.getsockname()), changes.put_nowait)
        reading = asyncio.create_task(channel.read())
        assert await changes.get() == "connection refused"
        server.listen()
        (await loop.sock_accept(server))[0].close()
        assert await changes.get() is None
        assert await changes.get() == "the server closed the connection"
        with (await loop.sock_accept(server))[0] as peer:
            peer.send(b"x")
            assert await reading == b"x"
            assert await channel.write(b"y") and await channel.drain()
            assert await loop.sock_recv(peer, 9) == b"y"
        channel.close()

    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        uvloop.run(run())


@pytest.mark.parametrize("path", [os.devnull, __file__])
def test_what_is_no_serial_port_is_not_waited_for(path):
    with pytest.raises(FecdError, match="is not a serial port"):
        uvloop.run(Channel(SerialDevice(path, 9600), print).read())


@pytest.mark.parametrize("turns", range(4))
def test_a_write_just_as_the_port_goes_finds_it_away(turns):
    async def run():
        far, near = os.openpty()
        channel = Channel(SerialDevice(os.ttyname(near), 9600), lambda _: None)
        assert await channel.try_open()
        os.close(near)
        reading = asyncio.create_task(channel.read())
        await asyncio.sleep(0)
        os.close(far)
        for _ in range(turns):
            await asyncio.sleep(0)
        assert not await channel.write(b"late")
        reading.cancel()

    uvloop.run(run())
