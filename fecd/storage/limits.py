"""This module holds the sizes in which storage does its work."""

from dataclasses import dataclass

from fecd.cores import usable_cores


@dataclass(frozen=True)
class StorageLimits:
    """The defaults are the product's. Tests shrink them, so that small files reach every case."""

    page: int = 4096
    """A file with any data takes at least this many bytes, on most file systems."""
    chunk: int = 1 << 20
    """Files are read, compared and copied this many bytes at a time."""
    step: int = 16 << 20
    """Long work pauses after this many bytes, which take a few milliseconds from the page cache."""
    task_cost: int = 1 << 20
    """Each task counts for this many bytes of a step, on top of those that it handles."""
    part_overhead: int = 12 << 10
    """A part's directory and its two files take this many bytes, however small the part is."""
    open_parts: int = 128
    """This many parts keep their files open, which also keeps their blocks if those are deleted."""
    records_at_once: int = 4096
    """The records of a part's stored blocks are read this many at a time."""
    readers: int = min(usable_cores(), 4)
    """This many threads check a large part before its delivery."""
    reader_share: int = 16 << 20
    """One thread checks this many bytes at a time. A smaller part is not worth a thread."""
    checked_blocks: int = 1 << 16
    """A store has room for the checksums of this many blocks, in 3 MiB. They cover some 20 GiB."""
    few_files: int = 8
    """Up to this many files take less time one by one than a batch takes to set up."""
    prefetched_parts: int = 8
    """This many parts are copied ahead of their delivery, so that copying goes on during a sync."""
    prefetched_manifests: range = range(400, 512 << 10)
    """Only a part whose manifest has one of these sizes is copied ahead.

    A smaller one lists too few files for a batch, and a larger one takes much memory to hold.
    """
    zero_grain: int = 4096
    """Zeros are left out in whole runs of this many bytes, as a file system leaves them out."""
    zero_grains_at_once: int = 256
    """This many such runs are examined at a time, which is as many as stay in a core's cache."""
    streamed_part: int = 8 << 20
    """No group of small files has this many bytes, so a part that has is one file."""
    spool_room: int = 128 << 20
    """A sender that can wait may be this many bytes ahead of standard output.

    That covers a round trip of 100 ms at several Gbit/s.
    """
    output_batch: int = 4 << 20
    """Standard output is handed this many bytes at a time."""
