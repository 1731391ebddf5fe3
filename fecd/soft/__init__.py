"""These decoders take a confidence for each bit, and decode binary linear codes and their products.

`code` defines a code, with `algebra` and `polynomials`. `lists` gives the likeliest codewords for a
received `word`, by `chase` or by `orbgrand` (with `landslide`, `first_patterns` and
`constraints`). `block` decodes single words with such a list, and `product` passes lists between
the rows and columns of a block.
The kernels trust their arrays, so all input goes through `arguments` first.
"""
