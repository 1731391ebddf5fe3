"""Sockets, files and the ends of streams."""
