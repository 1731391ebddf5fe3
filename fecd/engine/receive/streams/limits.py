"""Both forms of stream keep to these limits."""

MODEST = 1 << 20
"""A stream may keep this many bytes even when the receiver's memory is short."""
BYTES_DEADLINE = 2.0
"""A byte stream's hole is awaited this many seconds, which outlasts a sender's repeats.

A sender repeats its latest packets after its link has been down.
"""
