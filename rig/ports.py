"""Ports for a test that must know an address before anything listens there."""

import socket

_PORTS = range(20_000, 32_768)
"""Linux picks ports from 32,768 up, so no socket that asks for any port gets one of these."""
_claims: list[socket.socket] = []


def free_port() -> int:
    """Return an unused UDP port that no other caller on this host gets while this process lives.

    The claim is an abstract Unix socket, so the port itself can be bound any number of times.
    """
    for port in _PORTS:
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0fecd-rig-port-{port}")
            with socket.socket(type=socket.SOCK_DGRAM) as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
    raise RuntimeError(f"every port in {_PORTS} is taken")
