"""This package sends a set of files as one transfer. `sender.FileSender` joins its parts.

1. `layout` divides the files into parts and generations, and a `content` supplies their bytes.
   For a small content, the caller first has `fitting` choose smaller packets.
2. `planner` picks the packets of the next window: those of the cross code, those that receivers
   have asked for (`repair_requests`), and the next generations of the pass.
3. `pipeline` builds one window while it sends another, and `interleave` orders a window's packets.
4. `block_encoder` reads the blocks, and has `block_coder` turn them into packets on spare cores.
   `cross_encoder` adds them up into the cross code, whose size `outage` has worked out.
   In a compressed transfer the `compressor` reads ahead of the planner, to tell it each block's K.
5. `announcer` writes the notices, and `control_messages` says what follows each.

A block is only ever sent with the bytes that it had when it was first read. If it reads otherwise
later, its part is withdrawn. Each packet of a generation has a new index, whatever its pass.

Between its transfers, a one-way watcher sends recent ones again (`resends`), and signs of life
(`heartbeat`).
"""
