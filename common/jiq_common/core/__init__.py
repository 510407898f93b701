"""The algorithms, with no I/O and no clock."""
