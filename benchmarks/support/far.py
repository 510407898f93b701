"""`python -m benchmarks.support.far PORT TARGET_PORT SECONDS BYTES`: a relay that adds delay.

Like TCP, it has at most so many bytes unacknowledged in each direction. It has no slow start.
"""

import asyncio
import sys
import time
from collections import deque
from contextlib import contextmanager, suppress

import uvloop

from benchmarks.support import peers

SEND_BUFFER = 4 << 20  # the most that Linux gives a socket by default


async def sleep_until(moment):
    if (early := moment - time.monotonic()) > 0:
        await asyncio.sleep(early)


async def carry(reader, writer, round_trip, room):
    line, unacknowledged = asyncio.Queue(), deque()

    async def take(room):
        with suppress(OSError):
            while data := await reader.read(min(room, 1 << 20)):
                now, room = time.monotonic(), room - len(data)
                line.put_nowait((now + round_trip / 2, data))
                unacknowledged.append((now + round_trip, len(data)))
                while unacknowledged and (not room or unacknowledged[0][0] <= now):
                    due, size = unacknowledged.popleft()
                    await sleep_until(due)
                    room += size
        line.put_nowait(None)

    taking = asyncio.create_task(take(room))
    while (piece := await line.get()) and not writer.is_closing():
        await sleep_until(piece[0])
        if not writer.is_closing():
            writer.write(piece[1])
    taking.cancel()
    writer.close()


async def serve(port, target, *path):
    async def on_client(reader, writer):
        back, on = await asyncio.open_connection("127.0.0.1", target, limit=1 << 20)
        await asyncio.gather(carry(reader, on, *path), carry(back, writer, *path))

    server = await asyncio.start_server(on_client, "127.0.0.1", port, limit=1 << 20)
    await server.serve_forever()


@contextmanager
def far(url, round_trip, room=SEND_BUFFER, core=None):
    """The URL at which the loopback server of `url` is this far away."""
    port, (start, _, target) = peers.free_port(), url.rpartition(":")
    command = [sys.executable, "-m", "benchmarks.support.far", port, target, round_trip, room]
    with peers.serving(command, port, core):
        yield f"{start}:{port}"


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])))
