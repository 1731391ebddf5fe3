"""Rate control finds how fast a sender may go, for files and for the tunnel. It has no settings.

It must tell three things apart. A link's own loss is answered with repair packets. Jitter needs no
answer. A bottleneck needs a lower rate, since more packets only make it worse.

- A sender gives each `Feedback` from a receiver to that receiver's `path`, which measures the
  `span` since the one before.
- `queue` says whether packets wait on the way, and `loss` whether more are lost than at a far lower
  rate. Those are the only two signs of congestion.
- `control` sets the rate. It has a `search` find the path's capacity, and then gives way whenever
  there is congestion. Alone, that keeps the queue short. Its `dips` provide the far lower rate.
- TCP never stops pushing, so giving way would leave it everything. The rate therefore has a floor:
  half of the capacity, or less if `tcp_rate` shows that many flows share the link.
- A live stream is left alone until `overload` shows that it does not fit. `governor` then puts it
  under `control`, and lets go once it fits again.
"""
