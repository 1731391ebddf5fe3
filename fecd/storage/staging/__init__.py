"""Staging keeps a receiver's unfinished contents on disk, across crashes and within limits.

`open_contents` holds a `staged_content` for each. A content is made of *parts*, each of which is
one large file or a group of small ones. `parts` owns their states, and a `part_file` holds the
blocks of one. When it has them all, `whole_part` reads them back against their digests, which
`checked_blocks` makes quick. A `delivery_record` and `series_markers` tell a later run what was
delivered.

Three more parts of a store live here:

- `disk_space` finds room, from `leftovers`, the `quota` and the ranking in `crowding`. If a write
  fails all the same, `write_retries` follows the part until it succeeds or is given up.
- `rebuilder` keeps the packets of short generations (`held_rows`), and rebuilds missing blocks
  (`stripe_rebuild`) from those and from `stored_blocks`, `delivered_blocks`, `proofs` and
  `packed_copies`.
- `block_reuse` lets a content take blocks from another that has the same parts (`part_ids`).

All of it runs in one thread. `work` interleaves the long tasks, and gathers the outcomes.
"""
