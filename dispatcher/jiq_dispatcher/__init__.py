"""The dispatcher and the router."""
