"""This package is a sender's side of the disk. It finds files, reads them and removes them.

1. `scan` walks the sources and makes an item of each entry, with the version that it found.
   `exclusion` says which names to pass over, and `devices` lets a block device pass for a file.
2. `watch` follows the sources as they change. It keeps an `inventory` up to date from the kernel's
   `notifications`, and from scans that a `scan_schedule` spaces. A changed entry waits in
   `settling` until it has stood still and `leases` finds no writer, and leaves in the order that
   `completion_order` gives. `single_look` makes the same choice for a sender that looks only once.
3. `queue` groups the items into shipments, and remembers them across restarts.
4. `content` reads the items as the parts of a transfer, without the runs that `zeros` has found.
5. `removal` deletes what has been sent, unless `own_output` finds that it is the only copy.

An item stands for one version of a file. A file that no longer has that version is neither
delivered as that item nor removed. Of the rest of storage, this package uses only `fs`.
"""
