"""Shares and budgets through 8 dispatchers of which one is killed, beside 8 routers of smg."""

import asyncio
import os
import signal
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from random import Random

import aiohttp

from benchmarks.report import QUICK, publish, table
from benchmarks.support import smg
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.contests import synthetic
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.prompts.text import DEFAULT_MODEL
from tests.support.tenants import bearer, tenants

DISPATCHERS = 3 if QUICK else 8
SECONDS = 2 if QUICK else 12
MODES = {"With sidecars": False, "Without": True}
CHAT = "/v1/chat/completions"
STEP = "1ms"
EMULATED = ("--api", "openai", "--step-time", STEP)

WEIGHTS = {"four": 4, "two": 2, "one": 1}
SLOTS, CLIENTS, WORK = 16, 32, (0.05, 0.05, 0.05, 0.5)
SHARING_SECONDS, SETTLING = 2 * SECONDS + 6, 2
REQUESTS, TOKENS = 180, 30_000  # a minute; at 120, whole requests are too coarse a measure of 98%
OFFERED = {"one": 40, "spread": 150, "tokens": 40}  # requests a second


class Doors:
    """The dispatchers' URLs. A tenant that keeps to one uses the first, and that one is killed."""

    def __init__(self, urls, victim=None):
        self.urls, self._victim, self._rng = list(urls), victim, Random(1)

    def pick(self, spread):
        return self._rng.choice(self.urls) if spread else self.urls[0]

    async def kill_after(self, seconds):
        await asyncio.sleep(seconds)
        if self._victim:
            del self.urls[0]
            os.kill(self._victim, signal.SIGKILL)


def doors_of(cluster):
    return Doors([each.url for each in cluster.dispatchers], cluster.dispatchers[0].pid)


def session():
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))


def chat(most_tokens, words=1):
    messages = [{"role": "user", "content": "word " * words}]
    return {"model": DEFAULT_MODEL, "messages": messages, "max_tokens": most_tokens}


async def shares(doors):
    """Each tenant's part of the slots' time, and of the work that it asked for and got."""
    held, done, rng, start = Counter(), Counter(), Random(2), time.monotonic() + SETTLING

    async def client(http, name):
        while True:
            url, work = doors.pick(spread=name != "four"), rng.choice(WORK)
            with suppress(aiohttp.ClientError):
                async with http.get(f"{url}/?work={work}", headers=bearer(name)) as answer:
                    await answer.read()
                if answer.status == 200 and time.monotonic() > start:
                    held[name] += float(answer.headers["Server-Timing"].rpartition("=")[2])
                    done[name] += work

    async with session() as http, asyncio.TaskGroup() as group:
        clients = [group.create_task(client(http, name)) for name in [*WEIGHTS] * CLIENTS]
        await doors.kill_after(SHARING_SECONDS / 2)
        await asyncio.sleep(SHARING_SECONDS / 2)
        for each in clients:
            each.cancel()
    return [{name: each[name] / each.total() for name in WEIGHTS} for each in (held, done)]


async def spending(doors, names):
    """What each tenant got, as a share of its bucket and of the refill while it was asking."""
    got, rng, last = Counter(), Random(3), {}

    async def one(http, name):
        call = chat(rng.choice([10, 60]), rng.choice([20, 400])) if name == "tokens" else chat(1)
        url = doors.pick(spread=name != "one") + CHAT
        try:
            async with http.post(url, json=call, headers=bearer(name)) as answer:
                if answer.status == 200:
                    usage = (await answer.json())["usage"]
                    got[name] += usage["total_tokens"] if name == "tokens" else 1
        except aiohttp.ClientError:
            pass

    async with session() as http, asyncio.TaskGroup() as group:
        group.create_task(doors.kill_after(SECONDS / 2))
        start = time.monotonic()
        calls = [
            (n / OFFERED[name], name) for name in names for n in range(OFFERED[name] * SECONDS)
        ]
        for when, name in sorted(calls):
            await asyncio.sleep(start + when - time.monotonic())
            group.create_task(one(http, name))
            last[name] = time.monotonic()
    sizes = {name: TOKENS if name == "tokens" else REQUESTS for name in names}
    return {name: got[name] / (sizes[name] * (1 + (last[name] - start) / 60)) for name in names}


@contextmanager
def cluster_of(workers, no_sidecars, **options):
    """With sidecars, the workers are synthetic ones, which have the sidecar's agent."""
    options |= {"dispatchers": DISPATCHERS, "slow_start": 0}
    with ExitStack() as running:
        if no_sidecars:
            urls = running.enter_context(
                synthetic(workers, *(EMULATED if "api" in options else ()))
            )
            options |= {"no_sidecars": True, "backend": urls}
        else:
            options |= {"workers": workers} | ({"step_time": STEP} if "api" in options else {})
        yield running.enter_context(LocalCluster(**options))


def with_apps(no_sidecars):
    weighted = tenants(**{name: {"weight": weight} for name, weight in WEIGHTS.items()})
    return cluster_of(SLOTS, no_sidecars, slots=1, tenants=weighted, server_timing=True)


def with_models(no_sidecars):
    requests = {"requests": f"{REQUESTS}/min"}
    limited = tenants(one=requests, spread=requests, tokens={"tokens": f"{TOKENS}/min"})
    return cluster_of(4, no_sidecars, api="openai", tenants=limited)


def in_both_modes(start, measure):
    """The two clusters mostly wait, so they run side by side."""

    async def both(clusters):
        return await asyncio.gather(*(measure(doors_of(cluster)) for cluster in clusters))

    with ExitStack() as running:
        return asyncio.run(both([running.enter_context(start(mode)) for mode in MODES.values()]))


def used_with_smg():
    """Its limits for tenants need gRPC servers, so each router gets the bucket for all requests."""
    options = ["--policy", "round_robin", "--queue-size", 0, "--max-concurrent-requests", REQUESTS]
    options += ["--rate-limit-tokens-per-second", REQUESTS // 60]
    with synthetic(4, *EMULATED) as backends, smg.routers(DISPATCHERS, backends, *options) as urls:
        return asyncio.run(spending(Doors(urls), ["spread"]))["spread"]


def split(parts):
    return ", ".join(f"{part:.1%}" for part in parts.values())


def main():
    os.environ.update(compiled_environment())
    held, done = zip(*in_both_modes(with_apps, shares), strict=True)
    used = in_both_modes(with_models, lambda doors: spending(doors, OFFERED))
    rows = [["Shares of the slots' time", *map(split, held)], ["Of the work", *map(split, done)]]
    rows += [
        [what, *(f"{each[name]:.1%}" for each in used)]
        for name, what in [
            ("spread", "Budget of requests, used"),
            ("one", "The same, through one dispatcher"),
            ("tokens", "Budget of tokens, used"),
        ]
    ]
    due = split({name: weight / sum(WEIGHTS.values()) for name, weight in WEIGHTS.items()})
    publish(
        "budgets",
        f"""## Shares and budgets

Tenants flood {DISPATCHERS} dispatchers, one of which gets SIGKILL halfway and starts again. For \
{SHARING_SECONDS} s, three tenants with weights of 4, 2 and 1 compete for {SLOTS} slots, so they \
are due {due}. The first uses one dispatcher, and the others use all. Then tenants with \
{REQUESTS} requests or {TOKENS:,} tokens a minute send {min(OFFERED.values())} to \
{max(OFFERED.values())} chats a second for {SECONDS} s. A budget allows its size and its refill \
in that time.

{table(["", *MODES], rows)}

{DISPATCHERS} meshed routers of smg {smg.VERSION}, each given that limit on requests, let \
{used_with_smg():.0%} of it through. smg's limits for tenants need gRPC servers, and were not tried.
""",
    )


if __name__ == "__main__":
    main()
