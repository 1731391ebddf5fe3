"""A sender of datagrams that joins a group for one source."""

import pytest

from fecd.errors import UsageError
from fecd.net.udp_url import UdpUrl
from rig.cable import configure
from tests.daemons.hosts import app, arrives, cable

__all__ = ["app", "cable"]


@pytest.mark.parametrize(
    ("group", "wanted", "other"),
    [("232.1.1.1", "10.77.0.2", "10.77.0.3"), ("ff35::8000:1", "fd77::2", "fd77::3")],
)
def test_only_the_named_host_is_heard(rig, cable, app, group, wanted, other):
    configure(cable.far, f"addr add {other} dev eth0")
    outlet = app(cable.near, "127.0.0.1", 6000)
    receiver = rig.receive("udp://127.0.0.1:6000", host=cable.near)
    url = f"udp://[{group}]:1234?source={wanted}&interface=eth0"
    sender = rig.send(url, receiver, host=cable.near)
    good, bad = app(cable.far, wanted), app(cable.far, other)
    assert arrives(good, (group, 1234), outlet, b"first")
    bad.sendto(b"unwanted", (group, 1234))
    good.sendto(b"last", (group, 1234))
    assert set(iter(lambda: outlet.recv(99), b"last")) <= {b"first"}
    assert sender.stop() == 0


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("udp://127.0.0.1:1234?source=10.0.0.1", "source is for a multicast group"),
        ("udp://232.1.1.1:1234?source=232.1.1.2", "the host that sends"),
        ("udp://232.1.1.1:1234?source=[fd77::2]", "both be IPv4"),
        ("udp://232.1.1.1:1234?source=10.1", "not an IPv4 address"),
        ("udp://232.1.1.1:1234?source=", "like source="),
    ],
)
def test_a_senseless_source_is_explained(url, words):
    with pytest.raises(UsageError, match=words):
        UdpUrl.parse_source(url)
