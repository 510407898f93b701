"""Arrival processes, size distributions and traces."""
