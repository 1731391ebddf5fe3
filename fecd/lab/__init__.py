"""Simulation, planning and plots."""
