"""This package delivers files into the directory that `--out` names.

`store` joins the parts, and hands each input to one of them. A part of a content goes this way:

1. `resumption` tells its transfer which blocks are here already. At a start, `recovery` finishes
   what an earlier run left. `history` keeps anything from being delivered twice.
2. `block_writer` stores each block, unless `name_filter` has no use for it.
3. Once it is complete, `lifecycle` queues it. The `scheduler` may hold it back, for an earlier
   shipment (`shipment_order`) or for a hook (`hook_wait`).
4. The `deliverer` tries it until it succeeds or must wait. In each try, `part_delivery` decides
   on every entry, with the help of `newer_files` and the `ledger`. `unpack` checks the bytes and
   makes them durable, with `batch_copies`, `copy_prefetcher` and `other_mount` for special cases.
5. The `publisher` enters the owed events and hooks in the `journal`, renames the files through
   `tree` and `entries`, and reports them once their names are durable.

A byte stream skips the first four steps, as a `stream_file`. `inheritance` and `running_hooks`
deal with the permissions of shared directories, and with hooks that outlive a receiver.
"""
