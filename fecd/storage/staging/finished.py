"""This module serves callers that have yet to import from `series_markers`."""

from fecd.storage.staging.series_markers import KEEP_DAYS

__all__ = ["KEEP_DAYS"]
