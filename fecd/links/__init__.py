"""This package carries packets over serial lines, radios and pipes. It knows nothing of transfers.

A link is two parts, which its `address` names:

- A `channel` moves bytes. It keeps one of the `ports` open, and waits for one that has gone.
- A `packing` puts packets into those bytes, and a reader takes them out again. That is either the
  `framing`, which survives a bare modem's errors, or `kiss`, for a TNC that makes its own frames.

A sender joins the two in a `line`, which paces its packets and knows when they have left.
"""
