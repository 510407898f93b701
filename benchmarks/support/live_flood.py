"""A live flood of chats through three dispatchers, and urgent chats beside it."""

import asyncio
from collections.abc import Callable
from contextlib import asynccontextmanager
from random import Random
from statistics import fmean
from time import monotonic
from typing import NamedTuple

import aiohttp

from benchmarks.report import QUICK, verdict
from tests.support.cluster import LocalCluster
from tests.support.inference import CHAT

TO_LEARN, TO_FILL, MEASURED = (3, 1, 2) if QUICK else (12, 2, 15)  # seconds
COLUMNS = ["servers", "run at once", "flood", "learned", "urgent first token", "÷ strict"]
COLUMNS += ["÷ strict, with no limit", "throughput ÷ no limit's", "met"]


class Fleet(NamedTuple):
    name: str
    urls: list[str]
    model: str
    running: int
    tokens: int  # in an answer, on average
    clients: int  # for each slot
    pause: float  # seconds between urgent chats, on average
    cpu_seconds: Callable[[], float] | None = None  # of a real server


@asynccontextmanager
async def serving(urls, **options):
    route = ["header=X-Urgent:1,priority=10"]
    cluster = LocalCluster(api="openai", dispatchers=3, backend=urls, route=route, **options)
    await asyncio.to_thread(cluster.__enter__)
    # Each connection is a flow of its own, so the requests meet all dispatchers.
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    try:
        async with aiohttp.ClientSession(cluster.router, connector=connector) as session:
            yield cluster, session
    finally:
        await asyncio.to_thread(cluster.__exit__, None, None, None)


async def chat(session, model, tokens, stream=False, headers=None):
    """It returns when the first token came."""
    prompt = [{"role": "user", "content": "Tell a very long story."}]
    body = {"model": model, "messages": prompt, "max_tokens": tokens, "stream": stream}
    first = None
    async with session.post(CHAT, json=body | {"temperature": 0}, headers=headers) as response:
        response.raise_for_status()
        async for line in response.content:
            if first is None and b'"content":"' in line.replace(b": ", b":"):
                first = monotonic()
    return first


async def measure(fleet, lead_in, stream=True, **options):
    """It returns the urgent chats' first token, the tokens a second, the slots and the CPU."""
    rng, done, urgent = Random(1), [], []

    async def client(session):
        while True:
            tokens = round(fleet.tokens * rng.uniform(0.5, 1.5))
            await chat(session, fleet.model, tokens, stream)
            done.append((monotonic(), tokens))

    async def hurry(session):
        start = monotonic()
        return await chat(session, fleet.model, 1, True, {"X-Urgent": "1"}) - start

    async with serving(fleet.urls, **options) as (cluster, session):
        count = fleet.clients * fleet.running * len(fleet.urls)
        clients = [asyncio.create_task(client(session)) for _ in range(count)]
        await asyncio.sleep(lead_in)
        cpu_seconds = fleet.cpu_seconds or float
        start, times, cpu = monotonic(), Random(2), cpu_seconds()
        while monotonic() < start + MEASURED:
            urgent.append(asyncio.create_task(hurry(session)))
            await asyncio.sleep(times.expovariate(1 / fleet.pause))
        busy = (cpu_seconds() - cpu) / (monotonic() - start)
        window = done[-max(sum(at >= start for at, _ in done), 2) :]
        workers = (await asyncio.to_thread(cluster.states))[0]["workers"]
        first_token = fmean(await asyncio.gather(*urgent))
        assert not any(task.done() for task in clients), "a request has failed"
        for task in clients:
            task.cancel()
        await asyncio.wait(clients)
    throughput = sum(tokens for _, tokens in window[1:]) / (window[-1][0] - window[0][0])
    slots = [each["slots"] if each["capped"] else "?" for each in workers]
    return first_token, throughput, slots, busy


async def rows_of(fleet):
    strict, *_ = await measure(fleet, TO_FILL, slots=fleet.running, strict=True)
    crowded, most, _, most_busy = await measure(fleet, TO_FILL, slots=4096)
    rows = []
    for name, stream in ("streamed, sidecars", True), ("whole, no sidecars", False):
        measured = await measure(fleet, TO_LEARN, stream, no_sidecars=not stream)
        first, throughput, slots, busy = measured
        met = first <= 1.5 * strict and throughput >= 0.97 * most
        figures = [f"{first * 1e3:.0f} ms", f"{first / strict:.2f}", f"{crowded / strict:.1f}"]
        found = [fleet.name, fleet.running, name, ", ".join(map(str, slots))]
        rows.append([*found, *figures, f"{throughput / most:.0%}", verdict(met)])
        if fleet.cpu_seconds:
            rows[-1].append(f"{busy / most_busy:.0%}")
    return rows


async def side_by_side(fleets):
    return [row for rows in await asyncio.gather(*map(rows_of, fleets)) for row in rows]
