"""This package finds fecd's packets in raw frames, whichever of their bytes were damaged.

1. Frames come from a `packet_socket`, behind a `socket_filter`, or from a `recording` in one of the
   `file_formats`. `adapter` asks whether the hardware passes damaged frames on at all.
2. `frames` finds the UDP datagram in each, by the framings in `links` and the costs in `damage`.
3. `fragments` joins IP fragments, `flows` judges which datagrams are ours, and `trains` splits
   those that hold several packets.

`extractor` takes each batch through the last two steps. `survey` uses it to find the addresses in
a recording.
"""
