"""Repair of damaged packets."""
