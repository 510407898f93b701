"""Whether `compare` and `plan` are right about real servers, given only their balancers' logs."""

import asyncio
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import aiohttp
import numpy as np

from benchmarks.report import QUICK, publish, table
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.contests import Started, dispatchers
from benchmarks.support.peers import free_port, nginx, serving
from jiq_common.core.policies.registry import DEFAULT_POLICY
from jiq_common.units import format_duration

SERVERS, PROCESSES, BALANCERS = (4 if QUICK else 10), 3, 2
MEAN_WORK, SIGMA = 0.2, 0.7
QUIET_LOAD, PEAK_LOAD = 0.25, 0.85
SECONDS = 10 if QUICK else 30
GOAL = 1.0
POLICIES = {"round-robin": "", "least-conn": "least_conn"}  # with nginx's directives
LOG_FORMAT = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent" $msec $request_time $upstream_response_time $upstream_addr'
)

Request = tuple[float, float, int]
"""When it is sent, its work, and to which balancer."""


def rush() -> list[Request]:
    rng, clock, requests = random.Random(1), 0.0, []
    while (clock := clock + rng.expovariate(SERVERS * PROCESSES / MEAN_WORK)) < SECONDS:
        height = math.sin(math.pi * clock / SECONDS) ** 2
        if rng.random() < QUIET_LOAD + (PEAK_LOAD - QUIET_LOAD) * height:
            work = MEAN_WORK * rng.lognormvariate(-(SIGMA**2) / 2, SIGMA)
            requests.append((clock, work, rng.randrange(BALANCERS)))
    return requests


def p99(times: Sequence[float]) -> float:
    return float(np.percentile(times, 99, method="inverted_cdf"))


async def send(requests: Sequence[Request], urls: Sequence[str]) -> list[float]:
    """The times that the clients saw. A failed request counts as endless."""
    start = time.monotonic() + 0.5

    async def one(session: aiohttp.ClientSession, at: float, work: float, to: int) -> float:
        await asyncio.sleep(start + at - time.monotonic())
        sent = time.monotonic()
        async with session.get(f"{urls[to % len(urls)]}/?work={work:.4f}") as response:
            await response.read()
            return time.monotonic() - sent if response.status == 200 else np.inf

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        return await asyncio.gather(*(one(session, *request) for request in requests))


@contextmanager
def gunicorns(count: int) -> Iterator[list[str]]:
    with ExitStack() as running:
        urls = []
        for _ in range(count):
            port = free_port()
            command = [sys.executable, "-m", "gunicorn", "--chdir", Path(__file__).parents[1]]
            command += ["--workers", PROCESSES, "--preload", "--bind", f"127.0.0.1:{port}"]
            command += ["benchmarks.support.timed_app:app"]
            urls.append(running.enter_context(serving(command, port)).url)
        asyncio.run(send([(0, 0.3, n) for n in range(count * PROCESSES)], urls))
        yield urls


def side_by_side(fleets: Sequence[Started], requests: Sequence[Request]) -> list[list[float]]:
    """The servers only sleep, so two fleets can share the machine."""

    async def send_to_all(entrances: list[Sequence[str]]) -> list[list[float]]:
        return await asyncio.gather(*(send(requests, urls) for urls in entrances))

    with ExitStack() as running:
        return asyncio.run(send_to_all([running.enter_context(fleet) for fleet in fleets]))


@contextmanager
def logging_nginx(backends: Sequence[str], policy: str, logs: Path) -> Iterator[list[str]]:
    logs.mkdir()
    with ExitStack() as running:
        files = [(logs / f"{n}.log", LOG_FORMAT) for n in range(BALANCERS)]
        yield [running.enter_context(nginx(backends, POLICIES[policy], log=f)).url for f in files]


def busy_p99(plan: dict, requests: Sequence[Request], times: Sequence[float]) -> float:
    """The p99 in the period that the plan is for."""
    start, end = plan["day"]["busy"] or (0, math.inf)
    pairs = zip(requests, times, strict=True)
    return p99([took for (at, _, _), took in pairs if start <= at - requests[0][0] <= end])


def jiq(*arguments: object) -> dict:
    command = [sys.executable, "-m", "jiq_cli", *map(str, arguments), "--json"]
    return json.loads(subprocess.check_output(command))


def compared(name: str, logs: Path, times: Sequence[float]) -> list[object]:
    options = ("--policy", name, "--no-curves", "--output", logs.parent / "report")
    found = jiq("compare", "--trace", logs, *options)
    today, seen = found["today"], {"mean": float(np.mean(times)), "p99": p99(times)}
    result = next(each for each in found["results"] if each["policy"] == name)
    return [
        name,
        f"{today['workers']} of {today['cores']} cores, {today['dispatchers']} balancers, "
        f"{today['policy']}",
        *(f"{format_duration(real)} ({result[key] / real - 1:+.0%})" for key, real in seen.items()),
    ]


def main() -> None:
    os.environ.update(compiled_environment())
    requests = rush()
    with tempfile.TemporaryDirectory() as scratch, gunicorns(2 * SERVERS) as servers:
        halves = servers[:SERVERS], servers[SERVERS:]
        logs = [Path(scratch, name) for name in POLICIES]
        seen = side_by_side(list(map(logging_nginx, halves, POLICIES, logs)), requests)
        rows = list(map(compared, POLICIES, logs, seen))
        plan = jiq("plan", "--trace", logs[0], "--p99", GOAL, "--policy", DEFAULT_POLICY)
        need = next(each for each in plan["results"] if each["policy"] == DEFAULT_POLICY)
        planned, fewer = need["workers"], round(need["workers"] * 2 / 3)
        assert planned + fewer <= len(servers), f"the plan asks for {planned} servers"
        fleets = [
            dispatchers(BALANCERS, some, slots=plan["model"]["slots"])
            for some in (servers[:planned], servers[-fewer:])
        ]
        enough, too_few = (busy_p99(plan, requests, t) for t in side_by_side(fleets, requests))
    publish(
        "plans",
        f"""## Plans against real servers

{SERVERS} gunicorn servers of {PROCESSES} processes stand behind {BALANCERS} nginx. They get \
{len(requests):,} requests in {SECONDS} s, which sleep for {format_duration(MEAN_WORK)} on \
average, in a rush that takes the load from {QUIET_LOAD:.0%} to {PEAK_LOAD:.0%} and back. \
`jiq compare` gets nothing but nginx's logs. The times are the clients', and its errors are in \
brackets.

{table(["nginx's policy", "The fleet that it found", "Mean", "p99"], rows)}

From the first row's logs, `jiq plan --p99 {GOAL:g}s` proposes {planned} servers behind jiq, and \
foresees a p99 of {format_duration(need["p99"])} in the busy period. That fleet, run live, gave \
{format_duration(enough)}, and {fewer} servers gave {format_duration(too_few)}.
""",
    )


if __name__ == "__main__":
    main()
