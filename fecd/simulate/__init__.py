"""These are the experiments of `fecd simulate`, which run the decoders that the daemons use.

`packets` and `rm` try the erasure codes and repair, and `block` and `product` try the soft decoders
over the channel in `awgn`. `values` parses a grid of settings, and `sweep` runs each point on
`workers`. `estimates` gives the confidence intervals, which `report` and `plots` show.
"""
