"""These models of a bad link serve the proxy, the simulator and the tests.

`gilbert` draws bursts of lost packets and of flipped bits, and `fading` makes some frames worse
than others. A `path` applies both to batches of packets, with duplicates, a rate limit and delay.
"""
