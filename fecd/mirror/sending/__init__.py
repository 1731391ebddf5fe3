"""This is the sender's half of a mirror.

- `source` looks at the directory, and makes a `snapshot` of it whenever it has come to rest. It
  reads it through `folders`, which lists the start of any `logs`.
- `survey` keeps what the hosts say of the snapshot on offer, and decides whom to serve next.
- `packing` turns their wants into the items of a round, and `round_goal` says when it is over.
"""
