"""`fecd tunnel` tells its operator when the path limits it."""

import sys

from rig.daemons import ANY_PORT, wait_until
from tests.daemons.test_links import await_words

FLOOD = """
import socket, sys, time
sock = socket.socket(type=socket.SOCK_DGRAM)
while True:
    sock.sendto(bytes(1300), ("127.0.0.1", int(sys.argv[1])))
    time.sleep(0.001)
"""
LIMIT = "fecd_tunnel_path_limit_bytes_per_second"


def test_it_names_the_overloaded_path_and_shows_its_rate_while_that_lasts(rig):
    sink = rig.receive(rig.directory)
    narrow = rig.proxy([rig.tunnel_server(sink.address)], "--rate=1M")
    near = rig.tunnel_client(narrow, "--metrics", ANY_PORT)
    await_words("connected to", near)
    assert near.metrics()[LIMIT] == 0
    source = rig.start(sys.executable, "-c", FLOOD, near.address.rsplit(":", 1)[1])
    await_words(f"the path to {narrow.address} is overloaded; sending about", near)
    wait_until(lambda: 0 < near.metrics()[LIMIT] < 2e6 / 8)
    source.kill()
    wait_until(lambda: near.metrics()[LIMIT] == 0)
