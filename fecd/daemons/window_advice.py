"""A daemon gives these warnings when a sliding window leaves packets unprotected."""

STARVED = "data fills the link or --rate, and leaves no room for repair packets"
TOO_SPARSE = "at this pace some packets are in no repair packet; raise --redundancy or --latency"
