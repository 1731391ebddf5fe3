"""These modules turn a stream's packets into checked bytes or datagrams, for both forms of stream.

In generations, a packet goes through these modules:

- `generations` passes on each intact source packet at once. It also keeps it among the
  `held_packets` of its `stream_generation`, in case that has to be decoded. Those are its
  `unfinished_generations`, and `unheard` counts the ones of which nothing came.
- `record_runs` joins the checked records into runs, and `reassembly` makes events of those, in the
  order that a `sequencer` restores.

In a sliding window, it goes through these:

- `early_packets` holds it until the stream's first notice has come.
- `window_decoder` sorts it by `triage`, tracks the `holes`, and solves the `equations` that repair
  packets give. `window_datagrams` joins pieces into datagrams. A tunnel uses these too.
- `window` keeps the order and the deadlines, and a `window_output` makes the events.

The events of a compressed byte stream, in either form, then go through a `piece_reader`.

Nothing is passed on before it has passed the *second check*, which is its record's digest or tag,
and nothing is passed on twice. A hole is waited for until its deadline, and is then reported.
"""
