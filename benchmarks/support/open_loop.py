"""A cheap open-loop client, which leaves the machine's CPU to what is measured."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from random import Random

import httptools

Call = tuple[float, bytes]  # when it is sent, in seconds from the start, and the request


class _Connection(asyncio.Protocol):
    def __init__(self, idle: list["_Connection"], answers: list[int]) -> None:
        self._idle, self._answers = idle, answers
        self._parser = httptools.HttpResponseParser(self)

    def connection_made(self, transport):
        self.transport = transport

    def send(self, request):
        self.transport.write(request)

    def data_received(self, data):
        self._parser.feed_data(data)

    def on_message_complete(self):
        self._answers.append(self._parser.get_status_code())
        self._idle.append(self)


async def cost_of_each(
    calls: Iterable[Call], ports: Sequence[int], warm_up: float, used: Callable[[], float]
) -> float:
    """Send each call to a random port. `used` is the CPU time so far. The warm-up is left out."""
    loop, rng = asyncio.get_running_loop(), Random(1)
    idle: dict[int, list[_Connection]] = {port: [] for port in ports}
    answers: list[int] = []

    async def connect(port: int, request: bytes) -> None:
        _, connection = await loop.create_connection(
            lambda: _Connection(idle[port], answers), "127.0.0.1", port
        )
        connection.send(request)

    started, sent, before = loop.time(), 0, None
    async with asyncio.TaskGroup() as connecting:
        for when, request in calls:
            if (wait := started + when - loop.time()) > 0.001 or sent % 8 == 0:
                await asyncio.sleep(max(wait, 0))
            if before is None and when >= warm_up:
                before = used(), len(answers)
            if idle[port := rng.choice(ports)]:
                idle[port].pop().send(request)
            else:
                connecting.create_task(connect(port, request))
            sent += 1
        cpu = (used() - before[0]) / (len(answers) - before[1])
    async with asyncio.timeout(60):
        while len(answers) < sent:
            await asyncio.sleep(0.05)
    for connections in idle.values():
        for connection in connections:
            connection.transport.close()
    if failed := [status for status in answers if status != 200]:
        raise RuntimeError(f"{len(failed)} of {sent} requests failed, with {set(failed)}")
    return cpu
