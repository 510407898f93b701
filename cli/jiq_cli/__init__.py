"""The jiq command."""
