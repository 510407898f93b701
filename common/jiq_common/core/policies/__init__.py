"""The policies. A new one is a file here and a line in the table in registry.py."""
