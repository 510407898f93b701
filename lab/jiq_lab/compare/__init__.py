"""Policies side by side on one workload, and the workers that each needs for a latency goal."""
