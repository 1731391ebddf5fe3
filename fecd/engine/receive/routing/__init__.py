"""These modules handle what concerns more than one transfer.

- `router` gives each packet to its transfer, and opens the transfers that are new. It leaves the
  messages that follow a notice to `control_messages`, which finds missed transfers with `series`.
- `offers` passes a mirror's offers on, and answers them. `answers` fits any answer to the link.
- `distrust` names and counts what is refused for its signature.
- `transfer_table` remembers the transfers, and passes on the events of those that `selector` admits
  to the output. `content_index` finds them by their content.
- `schedule` says which transfer gets the next tick or search, and `eviction` which gives up memory.
- `contents` takes the store's answers to the transfers, and answers the daemon's questions.

A transfer's events stay in its own queue until `TransferTable.collect` is called, so whatever gives
a transfer a packet or a tick calls that afterwards.
"""
