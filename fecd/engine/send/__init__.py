"""The sending engines turn files and streams into paced packets.

`files` and `streams` hold the senders, and the modules beside them hold what those share:

- `coding` has what is settled before the first packet. `defaults` fills in what the user left out,
  `redundancy` gives short generations their repair packets, and `limits` has what no flag sets.
  `small_packets` chooses shorter packets for a little data.
- `sender` defines `Transmitter`, through which a caller drives any sender. Its `TransferSender`
  puts notices between a transfer's data, and ends with several farewells.
- `pacer` keeps the packets to a rate on the wire, and `counters` counts them. `notice_gate` keeps
  notices to their share where the link is slower than that rate.

A batch that a sender returns lies in the sender's own buffer, and is valid until the next call.
"""
