"""Batches on a live cluster: batch-filling against the simulator, `parallel` against theory."""

import asyncio
from collections import Counter
from dataclasses import dataclass
from random import Random
from statistics import mean
from time import monotonic

import aiohttp

from benchmarks.report import QUICK, publish, table, verdict
from jiq_cli.cluster.local import LocalCluster
from jiq_common.net.loop import run
from jiq_common.workload.arrivals import parse_batch
from jiq_common.workload.jobs import JobChunk, SyntheticWorkload, each_arrival
from jiq_common.workload.pools import JobClass, PoolGraph
from jiq_common.workload.service import parse_service
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.theory.predict import TheorySettings, predict
from jiq_loadgen.run import run_load
from jiq_loadgen.settings import LoadSettings

TOLERANCE = 0.15
BATCH_PATH = "/batch"

WORKERS, DISPATCHERS, BATCH, LOAD, SERVICE = 100, 2, 20, 0.7, 0.15
DURATION = 8 if QUICK else 20

# Three unit servers; one class uses the first and third, the other the second and third.
CLASSES = (JobClass("a", (0, 2), 1.2), JobClass("b", (1, 2), 0.9))
COPIES, TASKS, TASK = 12, 20, 0.05
JOB = TASKS * TASK
WARMUP, MEASURED = (4, 8) if QUICK else (10, 35)


def task_totals(cluster):
    latencies = [state["latency"] for state in cluster.states()]
    return sum(each["sum"] for each in latencies), sum(sum(each["counts"]) for each in latencies)


def probing_policy(cluster, policy):
    """Mean times of a task and of a batch, live and simulated, on the same jobs from empty."""
    service = parse_service(f"exp:{SERVICE}")
    workload = SyntheticWorkload(service, LOAD * WORKERS / SERVICE, batch=parse_batch(str(BATCH)))
    cluster.set_policy(policy)
    seconds, tasks = task_totals(cluster)
    urls = tuple(dispatcher.url + BATCH_PATH for dispatcher in cluster.dispatchers)
    live = run_load(LoadSettings(urls=urls, workload=workload, duration=DURATION)).summary
    if live.errors:
        raise RuntimeError(f"{policy}: {live.error_kinds}")
    seconds, tasks = (
        new - old for new, old in zip(task_totals(cluster), (seconds, tasks), strict=True)
    )
    simulated = simulate(
        Scenario(
            policy=policy,
            workers=WORKERS,
            dispatchers=DISPATCHERS,
            discipline="fifo",
            trace=workload,
            batch=str(BATCH),
            jobs=tasks,
            warmup_jobs=0,
        )
    )
    return [(seconds / tasks, simulated.mean), (live.mean, simulated.batch_mean)]


def filling_against_sampling():
    with LocalCluster(
        workers=WORKERS,
        dispatchers=DISPATCHERS,
        workers_per_process=WORKERS,
        discipline="fifo",
        batch_path=BATCH_PATH,
    ) as cluster:
        results = {p: probing_policy(cluster, f"{p}:d=1.1") for p in ("batch-fill", "batch-sample")}
    rows = [
        [
            f"`{policy}:d=1.1`, {what}",
            f"{live / SERVICE:.2f}",
            f"{simulated / SERVICE:.2f}",
            f"{live / simulated - 1:+.1%}",
            verdict(abs(live / simulated - 1) <= TOLERANCE),
        ]
        for policy, pairs in results.items()
        for what, (live, simulated) in zip(("task", "batch"), pairs, strict=True)
    ]
    gain = 1 - results["batch-fill"][0][0] / results["batch-sample"][0][0]
    columns = ["Mean, in service times", "Live", "Simulated", "Gap", "Within 15%"]
    return f"""{table(columns, rows)}

Live, filling beats sampling: {verdict(gain > 0)}, by {gain:.0%} of the mean time of a task."""


@dataclass(frozen=True)
class Job:
    time: float
    job_class: JobClass
    sizes: list[float]


def copied_graph():
    """Copies of the example that share nothing but the dispatchers, to gather jobs faster."""
    classes = [
        JobClass(f"{each.name}{copy}", tuple(3 * copy + w for w in each.workers), each.rate)
        for copy in range(COPIES)
        for each in CLASSES
    ]
    names = tuple(map(str, range(3 * COPIES)))
    return PoolGraph(names, (1.0,) * len(names), tuple(classes))


def draw_jobs(graph):
    rng, jobs = Random(1), []
    batch = parse_batch(f"geometric:{TASKS}")
    workload = SyntheticWorkload(parse_service(f"exp:{TASK}"), graph.rate / TASK, batch=batch)
    for time, sizes, _ in each_arrival(workload, 1):
        if time > WARMUP + MEASURED:
            return jobs
        (job_class,) = rng.choices(graph.classes, [each.rate for each in graph.classes])
        jobs.append(Job(time, job_class, sizes))


def fluid_mean(graph, jobs):
    """What the scheduler of the recursion makes of these very jobs, which takes out their luck."""

    class Replayed(PoolGraph):
        def sampler(self, rng):
            return iter([job.job_class.workers for job in jobs]).__next__

    class Whole:
        rate, mean_size, count = graph.rate / JOB, JOB, len(jobs)

        def chunks(self, seed):
            sizes = [sum(job.sizes) for job in jobs]
            yield JobChunk([job.time for job in jobs], sizes, sizes, None)

    early = sum(job.time < WARMUP for job in jobs)
    pool = Replayed(graph.names, graph.speeds, graph.classes)
    scenario = Scenario(
        policy="parallel", pool=pool, trace=Whole(), warmup_jobs=early, jobs=len(jobs) - early
    )
    return simulate(scenario).mean


async def send_jobs(cluster, jobs):
    """Each job's response time, and a count of tasks by whether they ran inside their pool."""
    urls = [dispatcher.url + BATCH_PATH for dispatcher in cluster.dispatchers]
    names = [worker.name for worker in cluster.workers]
    rng, inside, start = Random(2), Counter(), monotonic() + 0.5

    async def send(session, job, url):
        tasks = [{"path": f"/{job.job_class.name}?work={size:.6f}"} for size in job.sizes]
        await asyncio.sleep(start + job.time - monotonic())
        async with session.post(url, json=tasks, raise_for_status=True) as response:
            results = await response.json()
        took = monotonic() - start - job.time
        for result in results:
            if result["status"] != 200:
                raise RuntimeError(f"a task failed: {result}")
            inside[any(f'"{names[w]}"' in result["body"] for w in job.job_class.workers)] += 1
        return took

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        return await asyncio.gather(*(send(session, job, rng.choice(urls)) for job in jobs)), inside


def parallel_against_recursion(dispatcher_counts=(1, 4)):
    example = PoolGraph(("1", "2", "3"), (1.0,) * 3, CLASSES)
    recursion = predict(TheorySettings(policy="parallel", pool=example)).mean
    graph = copied_graph()
    jobs = draw_jobs(graph)
    fluid, rows, inside = fluid_mean(graph, jobs) / JOB, [], Counter()
    for dispatchers in dispatcher_counts:
        with LocalCluster(
            workers=len(graph.names),
            dispatchers=dispatchers,
            workers_per_process=len(graph.names),
            policy="parallel",
            batch_path=BATCH_PATH,
            queue_limit=10_000,
            label=[f"{each.name}@{worker}" for each in graph.classes for worker in each.workers],
            route=[{"path": f"/{each.name}", "pool": each.name} for each in graph.classes],
        ) as cluster:
            times, placed = run(send_jobs(cluster, jobs))
        inside += placed
        live = mean(t for t, job in zip(times, jobs, strict=True) if job.time >= WARMUP) / JOB
        gaps = [live / recursion - 1, live / fluid - 1]
        met = verdict(max(map(abs, gaps)) <= TOLERANCE) if dispatchers == 1 else "no target"
        rows.append([dispatchers, f"{live:.3f}", *(f"{gap:+.1%}" for gap in gaps), met])
    columns = [
        *("Dispatchers", "Live mean, in job sizes", f"Gap to the recursion, {recursion:.3f}"),
        *(f"Gap to its fluid scheduler on the same jobs, {fluid:.3f}", "Both within 15%"),
    ]
    return f"""{table(columns, rows)}

Every task ran inside its pool: {verdict(not inside[False])}, \
{inside[True]:,} of {inside.total():,}."""


def main():
    probing, parallel = filling_against_sampling(), parallel_against_recursion()
    publish(
        "batches",
        f"""## Batches and pools, live

{WORKERS} FIFO workers and {DISPATCHERS} dispatchers take batches of {BATCH} tasks \
(`exp:{SERVICE * 1e3:g}ms`) at load {LOAD} for {DURATION} s, and the simulator takes the same jobs.

{probing}

`parallel` runs {COPIES} copies of the three-server example, in which two classes with rates 1.2 \
and 0.9 share the third server. A job is a geometric number of tasks (mean {TASKS}, \
`exp:{TASK * 1e3:g}ms`), measured for {MEASURED} s after {WARMUP} s. So short a run is noisy, and \
the second gap, which compares like jobs with like, is the more exact.

{parallel}""",
    )


if __name__ == "__main__":
    main()
