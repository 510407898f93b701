"""Ten minutes of light load with random kills and restarts, in search of leaks."""

import asyncio
import random
import signal
from collections import Counter
from statistics import median
from time import monotonic
from types import SimpleNamespace

import psutil

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import fault_runs as runs
from jiq_common.net.loop import run

DURATION = 60 if QUICK else 600
WORKERS, DISPATCHERS, SLOTS = 4, 3, 3
MAX_MEMORY_GROWTH = 0.03
MAX_DESCRIPTOR_GROWTH = 8  # pools of kept-alive connections breathe with the load


async def soak(cluster, duration, pause):
    """The router, the first dispatcher and the first worker are spared, and are measured."""
    spared = [cluster.router, cluster.dispatchers[0], cluster.workers[0]]
    samples = {role.command: [] for role in spared}
    rng, faults = random.Random(1), Counter()
    async with runs.load_on(cluster, 0.3) as load:
        end = monotonic() + duration
        while monotonic() < end:
            victim = rng.choice([*cluster.dispatchers[1:], *cluster.workers[1:]])
            how = rng.choice([signal.SIGKILL, signal.SIGTERM])
            await victim.stop(how)
            faults[how.name] += 1
            if victim.command == "worker" and rng.random() < 0.5:
                victim.options["name"] = f"new{faults.total()}"  # as a replaced pod has
            await asyncio.sleep(rng.uniform(0, pause / 2))
            victim.start()
            await cluster.until_whole()
            await asyncio.sleep(pause)
            for role in spared:
                process = psutil.Process(role.process.pid)
                samples[role.command].append((process.memory_info().rss, process.num_fds()))
    await cluster.until_tokens_equal_slots()
    await asyncio.sleep(pause)
    states = [await cluster.get(role, "/state") for role in cluster.dispatchers]
    return SimpleNamespace(
        ledger=runs.account(cluster, load),
        faults=faults,
        samples=samples,
        tokens=await cluster.count("tokens"),
        left_open=sum(state["open_requests"] for state in states),
        tracebacks=cluster.log().count("Traceback"),
    )


def early_and_late(values):
    """Medians of the second fifth, when all is warm, and of the last."""
    fifth = max(len(values) // 5, 1)
    return median(values[fifth : 2 * fifth]), median(values[-fifth:])


async def main():
    async with runs.cluster_of(WORKERS, DISPATCHERS, worker={"slots": SLOTS}) as cluster:
        result = await soak(cluster, DURATION, pause=2.0)
    rows, ledger, faults = [], result.ledger, result.faults
    for command, samples in result.samples.items():
        early, late = early_and_late([memory / 1e6 for memory, _ in samples])
        flat = verdict(late <= early * (1 + MAX_MEMORY_GROWTH))
        target = f"at most {MAX_MEMORY_GROWTH:.0%} more"
        rows.append([f"Memory, {command}", f"{early:.1f} to {late:.1f} MB", target, flat])
        early, late = early_and_late([descriptors for _, descriptors in samples])
        flat = verdict(late <= early + MAX_DESCRIPTOR_GROWTH)
        target = f"at most {MAX_DESCRIPTOR_GROWTH} more"
        rows.append([f"Descriptors, {command}", f"{early:g} to {late:g}", target, flat])
    equal = verdict(result.tokens == cluster.slots)
    rows.append(["Tokens at rest", result.tokens.total(), f"{WORKERS * SLOTS}, the slots", equal])
    for what, count in [
        ("Requests left open", result.left_open),
        ("POSTs run twice", ledger.posts_run_twice),
        ("Tracebacks logged", result.tracebacks),
    ]:
        rows.append([what, count, 0, verdict(not count)])
    publish(
        "soak",
        f"""## Soak

For {DURATION} s, a router, {DISPATCHERS} dispatchers and {WORKERS} sidecars served \
{ledger.requests:,} requests, while a dispatcher or worker picked at random got SIGKILL \
({faults["SIGKILL"]} times) or SIGTERM ({faults["SIGTERM"]} times) and was started again, half of \
the workers under a new name. {ledger.failed.total()} requests failed. One process of each role \
was never stopped, and the table compares its medians over the second fifth of the run and the last.

{table(["Measure", "Value", "Target", "Met"], rows)}""",
    )


if __name__ == "__main__":
    run(main())
