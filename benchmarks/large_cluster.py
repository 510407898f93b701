"""500 live workers and 10 dispatchers: their cost when idle, and their means under load."""

import psutil

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support.usage import shares_of_a_core
from jiq_cli.cluster.live_run import entrances, run_live
from jiq_cli.cluster.local import LocalCluster
from jiq_common.core.policies.registry import DEFAULT_POLICY
from jiq_common.workload.jobs import SyntheticWorkload
from jiq_common.workload.service import parse_service
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario
from jiq_loadgen.settings import LoadSettings

WORKERS, DISPATCHERS, LOAD, SERVICE, SEED = 500, 10, 0.9, "exp:500ms", 1
IDLE, WARMUP, DURATION = (5, 5, 10) if QUICK else (15, 10, 35)


def idle_row(cluster: LocalCluster) -> list[str]:
    dispatchers = {dispatcher.pid for dispatcher in cluster.dispatchers}
    workers = {worker.pid for worker in cluster.workers}
    everyone = {child.pid for child in psutil.Process(cluster.process.pid).children(recursive=True)}
    others = (everyone | {cluster.process.pid}) - dispatchers - workers
    groups = {"dispatchers": [*dispatchers], "workers": [*workers], "others": [*others]}
    shares = shares_of_a_core(groups, IDLE)
    whole = sum(shares.values())
    return [*(f"{share:.1%}" for share in (*shares.values(), whole)), "< 10%", verdict(whole < 0.1)]


def loaded_row(cluster: LocalCluster, policy: str) -> list[str]:
    service = parse_service(SERVICE)
    workload = SyntheticWorkload(service, LOAD * WORKERS / service.mean)
    settings = LoadSettings(entrances(cluster), workload, DURATION, WARMUP, SEED)
    live = run_live(cluster, policy, settings).load
    simulated = simulate(
        Scenario(
            policy=policy,
            workers=WORKERS,
            dispatchers=DISPATCHERS,
            load=LOAD,
            service=SERVICE,
            seed=SEED,
            jobs=len(live.measured),
            warmup_jobs=len(live.records) - len(live.measured),
        )
    )
    summary = live.summary
    assert summary.mean is not None, "no request succeeded"
    gap = summary.mean / simulated.mean - 1
    return [
        f"`{policy}`",
        f"{summary.requests:,}",
        f"{summary.errors:,}",
        f"{summary.lag_p99 * 1e3:.1f} ms",
        f"{summary.mean / service.mean:.3f}",
        f"{simulated.mean / service.mean:.3f}",
        f"{gap:+.1%}",
        "within 10%",
        verdict(abs(gap) <= 0.1 and not summary.errors),
    ]


def main() -> None:
    with LocalCluster(workers=WORKERS, dispatchers=DISPATCHERS) as cluster:
        processes = len({worker.pid for worker in cluster.workers})
        idle = idle_row(cluster)
        loaded = [loaded_row(cluster, policy) for policy in ("jiq-sq", DEFAULT_POLICY)]
    loaded_columns = ["Policy", "Requests", "Errors", "Generator's lag, p99"]
    loaded_columns += ["Live", "Simulated", "Gap", "Target", "Met"]
    idle_columns = ["Dispatchers", "Workers", "Router and `jiq up`", "All", "Target", "Met"]
    publish(
        "large_cluster",
        f"""## {WORKERS} workers and {DISPATCHERS} dispatchers, live

`jiq up` runs the workers in {processes} processes, each linked to every dispatcher. Locust sends
`{SERVICE}` jobs at load {LOAD} straight to the dispatchers, for {DURATION} s after {WARMUP} s of
warm-up. The simulator is given the same jobs, with no message delay. Means are in service times.

{table(loaded_columns, loaded)}

The same cluster when idle, as a share of one core over {IDLE} s:

{table(idle_columns, [idle])}
""",
    )


if __name__ == "__main__":
    main()
