"""This package moves batches of datagrams through the kernel. It knows nothing of transfers.

- `address` and `udp_url` read what people write, and `sockets` opens a socket for it.
- `udp` wraps such a socket so that it sends and receives batches, on Linux through `mmsg`.
- A port with many clients answers each from the address that it `dialled`, and `replies` gives a
  slow one a socket of its own. `answering_port` does both for `fecd.bind`.
- `kernel_queues` limits how long datagrams wait, and `netlink` asks about interfaces and routes.
- `capture` reads packets out of raw frames, with the damaged ones that the kernel would drop.
"""
