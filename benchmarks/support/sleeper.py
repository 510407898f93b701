"""`python -m benchmarks.support.sleeper SECONDS PORT...`: backends with no limit and little cost.

Each answers any number of bodiless requests at once, SECONDS after they came.
"""

import asyncio
import sys

from jiq_common.net.loop import run

ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok\n"


class Sleeper(asyncio.Protocol):
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._unread = b""

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        *requests, self._unread = (self._unread + data).split(b"\r\n\r\n")
        for _ in requests:
            asyncio.get_running_loop().call_later(self._seconds, self._answer)

    def _answer(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(ANSWER)


async def serve(seconds: float, ports: list[int]) -> None:
    loop = asyncio.get_running_loop()
    for port in ports:
        await loop.create_server(lambda: Sleeper(seconds), "127.0.0.1", port, backlog=1024)
    await loop.create_future()


if __name__ == "__main__":
    run(serve(float(sys.argv[1]), [int(port) for port in sys.argv[2:]]))
