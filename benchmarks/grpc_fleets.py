"""gRPC through eight jiq dispatchers and through eight HAProxy, on the same servers and calls."""

import asyncio
import os
from contextlib import AsyncExitStack

import numpy as np
import psutil

from benchmarks.fleets import ALL_CORES, FLEET, HAPROXIES, LOAD, WITH_SIDECARS
from benchmarks.report import QUICK, millis, publish, table
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.grpc_servers import channel_to, grpc_servers

SERVERS, MEAN_WORK = ALL_CORES, 1.0 if QUICK else 0.2
WARMUP, SECONDS = (2, 4) if QUICK else (14, 26)
THEIRS, OURS = f"{FLEET} HAProxy, leastconn", f"{FLEET} jiq, with sidecars"
FLEETS = {THEIRS: HAPROXIES, OURS: WITH_SIDECARS}


def draw_calls():
    """When each call is made, its work, and the balancer that it meets."""
    rng, rate = np.random.default_rng(1), LOAD * SERVERS / MEAN_WORK
    count = round(rate * (WARMUP + SECONDS))
    times = np.cumsum(rng.exponential(1 / rate, count))
    return times, rng.exponential(MEAN_WORK, count), rng.integers(FLEET, size=count)


async def make_calls(urls, calls):
    """Each call's latency, from when it was due. A call that fails ends the benchmark."""
    loop = asyncio.get_running_loop()

    async def call(method, due, work):
        await method(b"%.6f" % work, timeout=120)
        return loop.time() - due

    async with AsyncExitStack() as channels:
        methods = []
        for url in urls:
            channel = await channels.enter_async_context(channel_to(url))
            await channel.channel_ready()
            methods.append(channel.unary_unary("/b.B/Work"))
        start, tasks = loop.time(), []
        for time, work, balancer in zip(*calls, strict=True):
            await asyncio.sleep(start + time - loop.time())
            tasks.append(asyncio.create_task(call(methods[balancer], start + time, work)))
        return np.array(await asyncio.gather(*tasks))


def figures(times):
    return millis(times.mean()), millis(np.quantile(times, 0.99))


def main():
    os.environ.update(compiled_environment())
    calls, latencies, busy = draw_calls(), {}, {}
    counted = calls[0] >= WARMUP
    with grpc_servers(SERVERS) as urls:
        for name, start in FLEETS.items():
            with start(urls) as entrances:
                psutil.cpu_percent()
                latencies[name] = asyncio.run(make_calls(entrances, calls))[counted]
                busy[name] = psutil.cpu_percent()
    work = calls[1][counted]
    rows = [
        [name, *figures(each), f"{each.mean() / latencies[OURS].mean():.2f}", f"{busy[name]:.0f}%"]
        for name, each in latencies.items()
    ]
    rows.append(["The work alone", *figures(work), "", ""])
    publish(
        "grpc_fleets",
        f"""## gRPC against HAProxy

{SERVERS} grpcio servers, which do one call at a time, get the same {len(work):,} Poisson calls in \
{SECONDS} s, after {WARMUP} s of warm-up, and are {work.sum() / SECONDS / SERVERS:.0%} busy. \
HAProxy {peers.version("haproxy")} balances each call, as jiq does. A server stands idle while \
its next call waits for a dispatcher, so jiq loses much of its gain on a machine that is nearly \
full.

{table(["Balancers", "Mean", "p99", "÷ jiq", "Machine busy"], rows)}
""",
    )


if __name__ == "__main__":
    main()
