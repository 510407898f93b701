"""What the ASGI app and the aiohttp app both do."""

import asyncio
import json
import os
import time
from pathlib import Path


async def answer(path, query, header_names, body):
    """`/hold?PATH` and `/block?PATH` write their process id to PATH.entered and wait for PATH."""
    if path in ("/hold", "/block"):
        gate = Path(query)
        gate.with_suffix(".entered").write_text(str(os.getpid()))
        deadline = time.monotonic() + 60
        while not gate.exists() and time.monotonic() < deadline:
            if path == "/block":
                sum(range(10_000))
                time.sleep(0.005)
            else:
                await asyncio.sleep(0.01)
    if path == "/raise":
        raise RuntimeError("the app fails")
    return json.dumps({"pid": os.getpid(), "headers": header_names, "size": len(body)}).encode()
