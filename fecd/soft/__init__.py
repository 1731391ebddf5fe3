"""Soft-decision decoders for binary linear codes and their products."""
