"""A source brings packets to the pipeline, keeps the engine's time, and decides when to stop.

`source` states what the daemon needs of one. There are two kinds:

- `live` listens, and tells when to stop. Its inlet is a UDP socket (`udp_inlet`), the raw frames of
  an interface (`capture`, with `capture_listener`), or a serial port, TNC or pipe (`line`). For the
  first two, `intake` reads the socket, ticks the engine and starts its searches on a thread, and
  `reports` answers the senders that ask for feedback.
- `recording` reads a pcap file or a pipe. `replay` does the work of `intake` there, on the
  recording's clock, and `carry_over` lets a transfer go on in the next file.
"""
