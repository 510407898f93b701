"""Kills, restarts, a freeze, a failing backend and overload, with every request accounted for."""

import asyncio
import math
import os

from benchmarks.report import QUICK, millis, publish, table
from benchmarks.support import fault_runs as runs
from benchmarks.support.compiled import compiled_environment
from jiq_common.net.loop import run

WORKERS, DISPATCHERS, SLOTS = (3, 2, 4) if QUICK else (8, 3, 4)
QUEUE_LIMIT = 16
HOLD = 0.5 if QUICK else 1.0
FAILING_FOR = 4 if QUICK else 30
OVERLOAD_FOR = 2 if QUICK else 10


async def with_sidecars():
    """Each fault comes with its run, and a remark."""
    async with runs.cluster_of(WORKERS, DISPATCHERS, worker={"slots": SLOTS}) as cluster:
        broken = await runs.failing_backend(cluster, FAILING_FOR)
        restarted = await runs.rolling_restart(cluster, HOLD / 2)
        killed = await runs.kill_worker(cluster, HOLD, 3)
        lost = await runs.kill_dispatcher(cluster, 2 * HOLD)
        frozen = await runs.freeze_worker(cluster, 2 * HOLD)
    return [
        ("Every app, sidecar and dispatcher restarts in turn", restarted, ""),
        (f"An app answers 500 for {FAILING_FOR} s", broken, ""),
        ("Three sidecars get SIGKILL", killed, f"GETs among them: {killed.failed['GET']}"),
        ("A dispatcher gets SIGKILL", lost, f"On others' connections: {lost.failed_elsewhere}"),
        (
            "A sidecar freezes, and later thaws",
            frozen,
            f"Avoided after {frozen.last_request:.1f} s",
        ),
    ]


async def without_sidecars():
    options = {"worker": {"slots": SLOTS}, "sidecars": False}
    async with runs.cluster_of(WORKERS, DISPATCHERS, **options) as cluster:
        drained = await runs.rolling_restart(cluster, HOLD / 2)
        sudden = await runs.rolling_restart(cluster, HOLD / 2, drain=False)
    return [
        ("The same without sidecars, with `jiq drain` for each app", drained, ""),
        ("The same, with no drain", sudden, ""),
    ]


async def overload(fault, options, after):
    strict = {"strict": True}
    async with runs.cluster_of(WORKERS, DISPATCHERS, dispatcher=options, worker=strict) as cluster:
        over = await runs.overload(cluster, OVERLOAD_FOR, 2 * HOLD, after)
    back = f"not normal {after} s" if math.isinf(over.recovery) else f"normal {over.recovery:.1f} s"
    return fault, over, f"{over.useful:.0%} of capacity served; {back} later"


async def main():
    (restart, *others), plain = await asyncio.gather(with_sidecars(), without_sidecars())
    overloads = await asyncio.gather(
        overload(f"Twice the capacity comes for {OVERLOAD_FOR} s", {}, 3 * OVERLOAD_FOR + 3),
        overload(f"The same, with `--queue-limit {QUEUE_LIMIT}`", {"queue_limit": QUEUE_LIMIT}, 7),
    )
    results = [restart, *plain, *others, *overloads]
    rows = [
        [fault, f"{each.failed.total():,} of {each.requests:,}", remark]
        for fault, each, remark in results
    ]
    publish(
        "faults",
        f"""## Faults

A router and {DISPATCHERS} dispatchers stand before {WORKERS} apps of {SLOTS} slots, which take \
{millis(runs.WORK)} a request and are about half busy. Half of the requests are POSTs, and \
clients repeat nothing. An app that restarts first finishes its requests. In the overloads, each \
app has one strict slot.

{table(["Fault", "Failed", "Remark"], rows)}

By the apps' own records, {sum(each.posts_run_twice for _, each, _ in results)} POSTs ran twice. \
The default queue is sized for far longer requests, so it keeps the whole excess of an overload \
and works it off afterwards.""",
    )


if __name__ == "__main__":
    os.environ.update(compiled_environment())
    run(main())
