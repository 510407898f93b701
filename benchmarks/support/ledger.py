"""Open-loop load in which every request is accounted for, at its client and at the apps."""

import asyncio
import itertools
import random
import re
from collections import Counter, deque
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic

from aiohttp import web

TIMEOUT = 90.0
NO_ANSWER = 0
# A dispatcher's request ids begin alike for as long as it runs.
_ID_PREFIX = re.compile(rb"(?i)\r\nx-request-id: (\w{20})")
_LENGTH = re.compile(rb"(?i)\r\ncontent-length: (\d+)")


class Apps(AsyncExitStack):
    """Servers that take `work` seconds over any number of requests, and note each that they run."""

    def __init__(self, count):
        super().__init__()
        self.runs = Counter()
        self.running = [Counter() for _ in range(count)]  # by method
        self.most_running = 0  # on any one
        self.failing = set()
        self._ports, self._runners = [0] * count, [None] * count

    async def __aenter__(self):
        for index in range(len(self._ports)):
            await self.start(index)
            self.push_async_callback(self.stop, index)
        self.urls = [f"http://127.0.0.1:{port}" for port in self._ports]
        return self

    async def start(self, index):
        server = web.Server(partial(self._handle, index), access_log=None)
        self._runners[index] = runner = web.ServerRunner(server, shutdown_timeout=1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", self._ports[index]).start()
        self._ports[index] = runner.addresses[0][1]

    async def stop(self, index):
        """As servers do on SIGTERM, it stops listening, finishes its requests and closes."""
        if runner := self._runners[index]:
            self._runners[index] = None
            await runner.cleanup()

    async def _handle(self, index, request):
        name, running = request.path[1:], self.running[index]
        self.runs[name] += 1
        if index in self.failing:
            return web.Response(status=500)
        running[request.method] += 1
        self.most_running = max(self.most_running, running.total())
        await asyncio.sleep(float(request.query.get("work", 0)))
        running[request.method] -= 1
        return web.Response(text=name)


@dataclass
class Entry:
    name: str
    method: str
    scheduled: float
    ended: float = 0.0
    status: int = NO_ANSWER
    fault: str = ""  # the exception, or the text of an answer other than 200
    retry_after: bool = False
    dispatcher: bytes = b""  # who held its connection, if an earlier answer on it has told

    @property
    def ok(self):
        return self.status == 200


class Connection:
    """Kept alive, and with no retry of its own, so that no failure is hidden."""

    dispatcher = b""

    async def open(self, address):
        host, _, port = address.rpartition(":")
        self._reader, self._writer = await asyncio.open_connection(host, int(port))
        return self

    @property
    def usable(self):
        return not (self._writer.is_closing() or self._reader.at_eof())

    def close(self):
        self._writer.close()

    async def ask(self, method, target):
        body = "Content-Length: 4\r\n\r\nbody" if method == "POST" else "\r\n"
        self._writer.write(f"{method} {target} HTTP/1.1\r\nHost: faults\r\n{body}".encode())
        head = await self._reader.readuntil(b"\r\n\r\n")
        answer = await self._reader.readexactly(int(_LENGTH.search(head)[1]))
        self.dispatcher = _ID_PREFIX.search(head)[1]
        if b"\r\nconnection: close" in head.lower():
            self.close()
        return head, answer


class Load:
    """Poisson arrivals, half GET and half POST, for as long as the `async with` block lasts.

    `rate` can change meanwhile. Leaving the block waits for every request to end.
    """

    _names = itertools.count()

    def __init__(self, address, rate, work, seed=1):
        self.rate, self.entries = rate, []
        self._address, self._work, self._rng = address, work, random.Random(seed)
        self._idle, self._tasks = deque(), set()

    async def __aenter__(self):
        self._arrivals = asyncio.create_task(self._arrive())
        return self

    async def __aexit__(self, error, *_):
        for task in [self._arrivals, *(self._tasks if error else [])]:
            task.cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.gather(*self._tasks)
        while self._idle:
            self._idle.pop().close()

    @property
    def failed(self):
        return [entry for entry in self.entries if not entry.ok]

    def audit(self, apps):
        """Raise unless every request ended and the apps ran each that succeeded.

        Returns the number of POSTs that they ran more than once.
        """
        for entry in self.entries:
            runs = apps.runs[entry.name]
            if not entry.ended or (entry.ok and not runs):
                raise AssertionError(f"{entry} is not accounted for")
            if entry.status == 503 and (runs or not entry.retry_after):
                raise AssertionError(f"{entry} was run {runs} times, or has no Retry-After")
        return sum(apps.runs[e.name] > 1 for e in self.entries if e.method == "POST")

    async def _arrive(self):
        scheduled = monotonic()
        while True:
            scheduled += self._rng.expovariate(self.rate)
            await asyncio.sleep(scheduled - monotonic())
            entry = Entry(str(next(self._names)), self._rng.choice(["GET", "POST"]), scheduled)
            self.entries.append(entry)
            task = asyncio.create_task(self._send(entry, renew=self._rng.random() < 0.1))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _send(self, entry, renew):
        # One connection in ten is new, so that a dispatcher that comes back gets flows again.
        while self._idle and (renew or not self._idle[0].usable):
            self._idle.popleft().close()
            renew = False
        connection = None
        try:
            async with asyncio.timeout(TIMEOUT):
                connection = self._idle.popleft() if self._idle else None
                connection = connection or await Connection().open(self._address)
                entry.dispatcher = connection.dispatcher
                head, body = await connection.ask(entry.method, f"/{entry.name}?work={self._work}")
        except (OSError, EOFError) as error:
            entry.fault = type(error).__name__
            if connection:
                connection.close()
        else:
            status = int(head[9:12])
            if status == 200 and body != entry.name.encode():
                return  # another request's answer, which the audit will report
            entry.status, entry.retry_after = status, b"\r\nretry-after:" in head.lower()
            entry.fault = "" if entry.ok else f"{status} {body.decode().strip()}"
            self._idle.append(connection)
        entry.ended = monotonic()
