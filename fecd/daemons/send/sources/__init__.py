"""This package finds what there is to send, and tells the user what is left out.

- `scanner` has the `Sources`, which it lists afresh each time that it is asked.
- `monitor` hands out only what is complete and has changed, after one scan or as it watches.
- `leases` waits until other programs let the files be read.

All that touches the disk runs in another thread, and `fecd.storage.source` does it.
"""
