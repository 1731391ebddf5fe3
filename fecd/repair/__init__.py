"""Repair finds the wrong bits of damaged packets, when a generation has too few intact ones.

`repairer` is the way in. `syndromes` turns the generation into one small problem for each column
of bits, and `columns` solves those, guessing the likeliest errors first (`trellis`, `lookup`,
`span`). `rows` then lets each packet's CRC settle what is still in doubt, and `lone_burst` mends a
single burst by the CRC alone. What is likely comes from the `estimator`, which learns the link.
"""
