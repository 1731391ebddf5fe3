"""Erasure codes, the progressive decoder and their analysis."""
