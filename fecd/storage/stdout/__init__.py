"""This package turns blocks that come in any order into the bytes for standard output.

`store` keeps each content's blocks in a `block_spool`, and asks its `ordered_output` for the next
pieces as the reader takes them. `output_size` holds the output back until the files are known to
fit a device. A block is deleted soon after it is written, so `cross_sums` first adds it to the
sums from which the cross code can still rebuild a missing one.
"""
