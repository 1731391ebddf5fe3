"""Sender and receiver state machines. They own no socket, file or clock."""
