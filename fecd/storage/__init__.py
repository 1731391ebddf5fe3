"""Storage is all that fecd does with files, at either end.

`source` finds and reads a sender's files, and keeps its queue. At a receiver, a `Store` (`store`)
takes checked blocks and answers with the outcomes in `results`. There are two stores: `directory`
delivers files under their names, and `stdout` writes them out in order. Both are built from the
parts in `staging`, which keeps blocks on disk. `fs` has the durable I/O that all of these use.

Nothing here knows a socket or an event loop. The sizes of its work (`limits`), its clock and its
threads come as arguments, in `resources`.
"""
