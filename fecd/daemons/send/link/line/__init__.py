"""This package sends over a line, which is a serial port, a radio's TNC or standard output.

The `carrier` has the defaults that suit each. Its `driver` asks the engine for no more than the
line can take, and its one `destination` owns the port. `fecd.links` moves the bytes.
"""
