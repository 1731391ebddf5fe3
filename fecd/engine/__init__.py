"""The engines are the protocol's state machines. They own no socket, file or clock.

A caller hands an engine packets and the time, and asks it for packets, events and its next
deadline. So a test can run both ends in memory on a virtual clock.

- `send` turns files and streams into paced packets.
- `receive` turns packets into checked blocks and stream data.
- `feedback` has the polls and reports, and is all that those two share.
- `rate` finds how fast a sender of files or a tunnel may go.
- `tunnel` joins a sender and a receiver of datagrams at each end of a connection.
"""
