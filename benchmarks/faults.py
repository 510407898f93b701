"""Kills, restarts, a freeze, a failing backend and overload, with every request accounted for."""

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import fault_runs as runs
from jiq_common.net.loop import run

WORKERS, DISPATCHERS, SLOTS = 8, 3, 4
QUEUE_LIMIT = 16
HOLD = 0.5 if QUICK else 1.0
FAILING_FOR = 10 if QUICK else 30
OVERLOAD_FOR = 4 if QUICK else 10


def row(fault, run, measure, value, target, met):
    return [fault, f"{run.requests:,}", measure, value, target, verdict(met)]


def none_of(fault, run, measure, count):
    return row(fault, run, measure, count, 0, count == 0)


async def process_faults():
    rows = []
    async with runs.cluster_of(WORKERS, DISPATCHERS, worker={"slots": SLOTS}) as cluster:
        broken = await runs.failing_backend(cluster, FAILING_FOR)
        share, fault = broken.error_share, f"One backend answers 500 for {FAILING_FOR} s"
        rows.append(row(fault, broken, "errors", f"{share:.2%}", "under 1%", share < 0.01))

        fault, restarted = "Rolling restart of all", await runs.rolling_restart(cluster, HOLD / 2)
        causes = "".join(f"; {count} by {cause}" for cause, count in restarted.causes.items())
        rows.append(none_of(fault, restarted, f"failed requests{causes}", restarted.failed.total()))

        fault, killed = "SIGKILL of a worker, 3 times", await runs.kill_worker(cluster, HOLD, 3)
        measure = f"failed GETs ({killed.gets_run_twice} were sent again)"
        rows.append(none_of(fault, killed, measure, killed.failed["GET"]))
        measure = f"POSTs run twice ({killed.failed['POST']} failed)"
        rows.append(none_of(fault, killed, measure, killed.posts_run_twice))

        fault, killed = "SIGKILL of a dispatcher", await runs.kill_dispatcher(cluster, 2 * HOLD)
        measure = f"failures on other connections ({killed.failed.total()} on its own)"
        rows.append(none_of(fault, killed, measure, killed.failed_elsewhere))
        back, measure = killed.tokens_back, "every free slot has its token after"
        rows.append(row(fault, killed, measure, f"{back:.2f} s", "2 s", back <= 2))

        # Without tokens to run out of, round-robin sends until the heartbeats are missed.
        for policy in ("jiq-borrow", "round-robin"):
            await cluster.switch(policy)
            frozen = await runs.freeze_worker(cluster, 2 * HOLD)
            last, fault = frozen.last_request, f"SIGSTOP of a worker, `{policy}`"
            rows.append(row(fault, frozen, "last request after", f"{last:.2f} s", "3 s", last <= 3))
    return rows


async def overload(limits, options, after):
    strict = {"strict": True}
    async with runs.cluster_of(WORKERS, DISPATCHERS, dispatcher=options, worker=strict) as cluster:
        over = await runs.overload(cluster, OVERLOAD_FOR, 2 * HOLD, after)
        most = cluster.apps.most_running
    fault = f"Twice the capacity for {OVERLOAD_FOR} s, {limits}"
    useful, back = over.useful, over.recovery
    return [
        row(fault, over, "useful throughput", f"{useful:.1%}", "above 90%", useful > 0.9),
        row(fault, over, "latency is normal after", f"{back:.1f} s", "5 s", back <= 5),
        row(fault, over, "most requests at once on one app", most, 1, most == 1),
    ]


async def main():
    rows = await process_faults()
    rows += await overload(f"`--queue-limit {QUEUE_LIMIT}`", {"queue_limit": QUEUE_LIMIT}, 7)
    rows += await overload("default queue", {}, 3 * OVERLOAD_FOR + 3)
    publish(
        "faults",
        f"""## Faults

A router, {DISPATCHERS} dispatchers and {WORKERS} sidecars, each a process, stand before apps that \
take {runs.WORK * 1e3:g} ms a request. Poisson load, half GET and half POST, keeps about half of \
the slots busy, on kept-alive connections with no retries by the client, and each request is \
matched with the apps' record of what they ran. Workers have {SLOTS} slots, and under overload one \
strict slot. The default queue, 1,024 requests or 60 s, is sized for far longer requests: it \
keeps this whole excess and works it off afterwards.

{table(["Fault", "Requests", "Measure", "Value", "Target", "Met"], rows)}""",
    )


if __name__ == "__main__":
    run(main())
