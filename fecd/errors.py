"""Failures that the command line shows as one line, with no traceback."""


class FecdError(Exception):
    """A run-time failure: exit status 1."""


class UsageError(FecdError, ValueError):
    """A wrong call: exit status 2."""
