"""This module calls each kernel of a tunnel's end once, with the types that real calls have."""

from fecd.engine.receive.streams import window_decoder
from fecd.engine.send.coding import TransferIdentity
from fecd.engine.send.streams import window
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.connection import TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters


def warm_up() -> None:
    window.warm_up()
    window_decoder.warm_up()
    client = Client(TransferIdentity(0, b""), None, TunnelOptions(), TunnelCounters(), 0.0)
    for farewell, _ in client.close(0.0):
        client.handle_batch(farewell, None, 0.0)
