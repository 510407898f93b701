"""Open-loop load through Locust."""
