"""Framing turns packets into a stream of bits, and finds them again in what a modem makes of it.

A frame is a `head`, which is a sync word and a protected size, and then a `body`, which is the
packet in the rows of a product code or between known bytes. The `scrambler` covers all but the sync
word. `framer` makes frames. `deframer` reads `symbols`, finds the heads and decodes each body, and
has `drift` realign one that has lost or gained bytes. `float_boundaries` does so for input that
slips by part of a float. Nothing here does I/O, and proto/framing.md is the specification.
"""
