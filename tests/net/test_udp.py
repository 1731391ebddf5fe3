"""What a socket does with the kernel's odder answers."""

import socket

import pytest

from fecd.kernels.batch import Batch
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import open_sender
from rig.daemons import free_port


def test_a_short_answer_about_memory_costs_only_the_count():
    class Emulated(socket.socket):
        def getsockopt(self, *arguments):
            return super().getsockopt(*arguments)[:4]

    with Emulated(type=socket.SOCK_DGRAM) as sock:
        wrapped = udp.UdpSocket(sock)
        assert (wrapped.new_drops(), wrapped.half_full) == (0, False)


@pytest.mark.parametrize("mode", ["offload", "batched", "portable"])
@pytest.mark.parametrize("size", [1, 100])
def test_an_absent_receiver_neither_fails_nor_slows_a_sender(monkeypatch, mode, size):
    monkeypatch.setenv("FECD_SOCKETS", mode)
    nobody, batch = Address("127.0.0.1", free_port()), Batch.of([bytes(1400)] * size)
    with open_sender(nobody) as sock:
        wrapped = udp.wrap(sock)
        wrapped.refuse_when_full()
        for _ in range(2):
            first, *rest = (wrapped.send(batch, nobody) for _ in range(4))
            assert first > 0 and rest == [size] * 3
            wrapped.restore_features()
