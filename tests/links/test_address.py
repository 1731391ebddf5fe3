import pytest

from fecd.errors import UsageError
from fecd.links.address import (
    Callsign,
    SerialDevice,
    StandardStreams,
    TcpServer,
    names_link,
    parse_link,
)


@pytest.mark.parametrize(
    ("text", "endpoint", "call"),
    [
        ("-", StandardStreams(), None),
        ("serial:/dev/ttyUSB0?baud=115200", SerialDevice("/dev/ttyUSB0", 115200), None),
        ("serial:///dev/ttyS0", SerialDevice("/dev/ttyS0", 9600), None),
        ("serial:5000?baud=300", SerialDevice("5000", 300), None),
        ("kiss://radio.example:8001", TcpServer("radio.example", 8001), Callsign("NOCALL")),
        ("kiss://[::1]:8001?call=n0call-7", TcpServer("::1", 8001), Callsign("N0CALL", 7)),
        ("kiss:tnc?call=N0CALL&baud=1200", SerialDevice("tnc", 1200), Callsign("N0CALL")),
    ],
)
def test_links_are_read(text, endpoint, call):
    assert names_link(text)
    assert parse_link(text) == (text, endpoint, call)


@pytest.mark.parametrize("text", ["serial:5000", " kiss:8001 ", "serials:1", "5000", "[::1]:1"])
def test_a_host_with_a_port_is_no_link(text):
    assert not names_link(text)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("serial:", "like serial:/dev/ttyUSB0"),
        ("serial://dev/ttyS0", "like serial:/dev/ttyUSB0"),
        ("serial:/dev/x?baud=fast", "whole number"),
        ("serial:/dev/x?baud=0", "whole number"),
        ("serial:/dev/x?baud", "needs a value"),
        ("serial:/dev/x?baud=300&baud=300", "twice"),
        ("serial:/dev/x?call=N0CALL", "only baud"),
        ("kiss://host", "host and port"),
        ("kiss://host:0", "host and port"),
        ("kiss://host:1?baud=9600", "only call"),
        ("kiss:host:8001", "kiss://host:8001"),
        ("kiss://host:1?call=TOOLONG", "up to 6"),
        ("kiss://host:1?call=N0CALL-16", "up to 6"),
    ],
)
def test_mistakes_get_advice(text, advice):
    with pytest.raises(UsageError, match=advice):
        parse_link(text)
