"""Packet-level forward error correction."""
