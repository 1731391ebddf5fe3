"""This package receives from a line, which is a serial port, a radio's TNC or standard input.

`inlet` is what a live source holds. The `reader` finds the line's packets, the `clock` gives each a
time, and the `intake` plays them through a replay. `reports` answers senders, the `meter` has the
figures, and `advice` says what to check. `fecd.links` moves the bytes.
"""
