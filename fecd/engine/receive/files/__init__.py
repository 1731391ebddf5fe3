"""These modules turn the packets of one transfer of files into checked blocks.

`incoming` is the transfer. It checks each decoded generation, and is made of these parts:

- `promises` knows what the sender has said, and so whether what is lacking may still come.
- `held_generations` decides what becomes of a generation that is short of rank. It has a
  `collector` for the data, which files packets in a `generation_table`, takes memory from a
  `buffer_pool` and times its verdicts with `shortfalls`. If the sender has a cross code or will
  repeat itself, it also has `rebuilding`, which hands packets to the store.
- `recovery` measures how it is going, for the recovery rate and the goodput.
- `responder` answers the sender's polls. Packets for `failing_parts` are no progress in those.
- `previews` and `missing` name files before their manifests come, for the output and for failures.

A block leaves only after it has passed its digest or its authentication. A generation counts as
failed at most once, and only when nothing that the sender has promised can make up for it.
"""
