"""`fecd tunnel` joins the programs on this host to one end of the tunnel's engine.

- `daemon` runs the engine on the socket towards the other end, and reports what goes wrong.
- A `side` faces the programs. `accepting` takes clients' datagrams at one port, and `forwarding`
  passes them to a server from one socket for each client. Both keep their clients in `flows`.
- `outlet` hands the engine's packets to the kernel no faster than the link takes them.

A datagram is sent in the same callback that reads it, so it never waits for the loop. One that has
waited too long in a socket is dropped and counted, since it would only delay those behind it.
"""
