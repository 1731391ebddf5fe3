"""This package sends a stream, which has no schedule, since its input sets the order.

`pipe_daemon` reads standard input, and `datagram_daemon` a UDP port. Each feeds the engine that
`outgoing` makes, and `advice` tells the user if the settings do not suit the data.
"""
