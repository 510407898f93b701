"""A synchronous app. `/hold?PATH` creates PATH.entered and answers once PATH exists."""

import os
import time
from pathlib import Path


def app(environ, start_response):
    if environ["PATH_INFO"] == "/hold":
        gate = Path(environ["QUERY_STRING"])
        gate.with_suffix(".entered").touch()
        deadline = time.monotonic() + 25
        while not gate.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [b"%d" % os.getpid()]
