"""These are the erasure codes, their decoders and their analysis.

`catalog` names the codes for one `generation`: `rlc` and `rlc256`, whose `coefficients` come from a
seed, and `rm`, which has `rm_shape` and `plotkin`. `progressive` is the decoder that they share.
`cross` and `cross_decoder` span many generations, and `window` slides over a `ring` of recent rows.
`reed_solomon` corrects wrong bytes within one packet. `analysis` has the closed forms.
"""
