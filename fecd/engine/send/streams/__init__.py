"""These modules turn bytes or datagrams into packets, in either of two forms of stream.

- In generations: `stream_input` queues the input, and `open_generations` makes its source packets
  and the repair packets that close each generation. `generations` decides what leaves next.
- In a sliding window: `piece_queue` queues the input, `window_encoder` makes packets, and
  `window_stream` decides what leaves next. One way, `window` adds the pacing and the notices. A
  tunnel has its own.

In both forms input leaves at once, and is numbered only then, so whatever is dropped while it waits
leaves no hole at a receiver. Bytes are never dropped: their source is held back. Datagrams go
before repair packets, and are dropped once they are too old to be of use.
"""
