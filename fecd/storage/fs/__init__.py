"""This package makes the calls to the file system that senders and receivers have in common.

It knows nothing of transfers, and imports no other folder of `storage`.

- `disk` opens, writes and syncs. Nothing is durable until one of its syncs has returned, and a new
  name also needs a sync of its directory.
- `version` shows whether a file has changed. Take the version before reading a file and compare it
  afterwards, since other programs may write at any time.
- `checksum` guards the records that are stored without a sync, which a crash may tear.
- `packed` converts between a file and its bytes in a part, which differ if the file is sparse.
- `batch` takes many small files through their system calls at once. It is only a short cut: a file
  at which it stops goes the way of a lone file.
- `file_systems` says what each kind of file system can be trusted with, and `free_space` says how
  much room one has and which of its errors may pass.
- `network_lock`, `found_token`, `scratch` and `textfile` each serve one small purpose.
"""
