"""Measurements of speed, memory and balance. `python -m benchmarks` runs them all."""
