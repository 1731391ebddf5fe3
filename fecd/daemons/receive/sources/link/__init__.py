"""This package receives from a link, which is standard input, a serial port or a TNC.

`inlet` is what a live source holds. The `reader` finds the link's packets, the `clock` gives each a
time, and the `intake` plays them through a replay. `reports` answers senders, the `meter` has the
figures, and `advice` says what to check.
"""
