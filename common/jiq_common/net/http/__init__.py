"""The HTTP/1.1 relay that dispatchers and sidecars share. `handler` is the place to start."""
