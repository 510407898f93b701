"""A whole cluster on one machine: its processes, their supervisor, and a handle on it."""
