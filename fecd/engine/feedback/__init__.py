"""Feedback lets receivers tell a sender of files what they lack, and how fast it may send.

- On the sender, `poller` turns each notice into a poll. Its `audience` has the receivers that
  answer, `poll_share` keeps the number of reports small, and `adaptation` sets the redundancy and
  runs `fecd.engine.rate`.
- Its `goal` says when the transfer is over. A queue has the stricter `shipment_goal`.
- The `roster` outlasts the pollers, and knows each receiver by name. It keeps what each lacks in
  `holdings`, and each one's `link_quality`. `roll_caller` finds out who is there, with or without
  a transfer, and `starvation` finds those that only notices reach.
- With a minimum rate, `slow_receivers` finds those that cannot take it, by what `intake` measures.
  The poller's `deferral` has them wait until the others are served.
- On a receiver, `reporter` decides whether to answer a poll, and writes the report. That has the
  verdict of its `link_monitor`.

A confirmation is never taken back, and a receiver repeats it until the sender acknowledges it. A
receiver that has failed, fallen silent or stalled holds up no other. This package imports neither
engine, so that both can use it.
"""
