"""gRPC through eight jiq dispatchers and through eight HAProxy, on the same servers and calls."""

import asyncio
import os
import sys
from contextlib import AsyncExitStack, ExitStack, contextmanager
from functools import partial

import numpy as np
import psutil

from benchmarks.fleets import (
    BACKENDS,
    FLEET,
    LOAD,
    SIDECARS_PER_PROCESS,
    fleet_without_sidecars,
    jiq_fleet,
)
from benchmarks.report import QUICK, at_least, publish, table
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.grpc_servers import channel_to, grpc_servers

MEAN_WORK = 0.2
WARMUP, SECONDS = (3, 5) if QUICK else (20, 40)
LEAST_GAIN = 2.5
SLOWER = 2

THEIRS = f"{FLEET} HAProxy, `leastconn`"
OURS = f"{FLEET} jiq, `jiq-borrow`"
BARE = f"{FLEET} jiq, no sidecars, `--slots 1 --strict`"


def draw_calls():
    """When each call is made, its work, and the balancer that it meets."""
    rng, rate = np.random.default_rng(1), LOAD * BACKENDS / MEAN_WORK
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


@contextmanager
def haproxy_fleet(urls):
    with ExitStack() as fleet:
        yield [fleet.enter_context(peers.haproxy(urls)).url for _ in range(FLEET)]


FLEETS = {
    THEIRS: haproxy_fleet,
    OURS: partial(jiq_fleet, "jiq-borrow"),
    BARE: partial(fleet_without_sidecars, slots=1, strict=True),
}


def race(urls, names, slower=1):
    """A table, and by how much each fleet's mean is lower than HAProxy's."""
    times, work, balancers = draw_calls()
    calls, counted = (times * slower, work * slower, balancers), times >= WARMUP
    rows, means = [], {}
    for name in names:
        with FLEETS[name](urls) as entrances:
            psutil.cpu_percent()
            latencies = asyncio.run(make_calls(entrances, calls))[counted]
            rows.append([name, *figures(latencies), f"{psutil.cpu_percent():.0f}%"])
        means[name] = latencies.mean()
        print(*rows[-1], file=sys.stderr)
    rows.append(["The work alone", *figures(calls[1][counted]), ""])
    gains = {name: means[THEIRS] / mean for name, mean in means.items()}
    return table(["Balancers", "Mean", "p50", "p99", "CPU"], rows), gains


def figures(times):
    return [f"{each * 1e3:.0f} ms" for each in (times.mean(), *np.quantile(times, [0.5, 0.99]))]


def main():
    os.environ.update(compiled_environment())
    with grpc_servers(BACKENDS) as urls:
        usual, gains = race(urls, FLEETS)
        slow, slow_gains = race(urls, [THEIRS, OURS], SLOWER)
    times, work, _ = draw_calls()
    work = work[times >= WARMUP]
    ratios = [
        at_least("Mean, HAProxy ÷ jiq", gains[OURS], LEAST_GAIN),
        ["With no sidecars", f"{gains[BARE]:.2f}", "none", ""],
        ["With sidecars, and the longer calls", f"{slow_gains[OURS]:.2f}", "none", ""],
    ]
    publish(
        "grpc_fleets",
        f"""## gRPC against a fleet of HAProxy

{BACKENDS} grpcio servers, each of which does one call at a time, get the same {len(work):,} unary
calls through each fleet in turn, for {SECONDS} s after {WARMUP} s of warm-up. The calls arrive as a
Poisson process, and their work is exponential with a mean of {MEAN_WORK * 1e3:.0f} ms (load {LOAD};
{work.sum() / SECONDS / BACKENDS:.3f} as drawn). One grpcio client keeps a channel to each balancer,
and each call takes a random one. HAProxy {peers.version("haproxy")} speaks HTTP/2 on both sides and
balances each stream. jiq runs with its defaults and a sidecar for each server,
{SIDECARS_PER_PROCESS} to a process, unless its row says otherwise. *CPU* is how busy the whole
machine was.

{usual}

The client, the servers and all balancers share one machine. A server stands idle while its token
and its next call wait for a core, so jiq loses much of its gain when that machine is nearly full.
Here are the same calls at the same load, with each call and each gap {SLOWER} times as long:

{slow}

{table(["Ratio", "Measured", "Target", "Met"], ratios)}
""",
    )


if __name__ == "__main__":
    main()
