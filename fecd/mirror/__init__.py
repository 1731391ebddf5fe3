"""This package keeps many hosts level with one directory, and sends each missing byte once.

1. The sender describes its tree in an `index`, and offers that index's digest, the *version*.
2. Each host compares the index with its disk, and takes what it can from files that it has.
3. It tells its `wants`: parts of the index, files, or the `recipes` and chunks of large files.
4. The sender sends the union as one transfer, a *round*. Steps 2 to 4 repeat until none is left.
5. Each host then deletes what the source does not have, and runs its hook.

A round only fills a directory under `.fecd` with *parcels*. A host checks each against the index
before the store's publisher gives it a name, so an old or forged round can change no file.

`sending` and `receiving` are the two ends. Both keep `digests` of their files, so that their
`rescans` read only what has changed. Nothing here owns a socket or an event loop.
"""
