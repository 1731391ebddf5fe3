import socket

import pytest

from rig.daemons import MIB
from rig.waiting import PATIENCE


@pytest.fixture
def new_app():
    """Opens an application's socket."""
    opened = []

    def open_one(host="127.0.0.1"):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        opened.append(sock := socket.socket(family, socket.SOCK_DGRAM))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        sock.bind((host, 0))
        sock.settimeout(PATIENCE)
        return sock

    yield open_one
    for sock in opened:
        sock.close()
