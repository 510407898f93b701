"""What it costs to leave --slots at 1 in front of backends that serve any number at once."""

import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import peers
from jiq_cli.cluster.live_run import entrances, run_live
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.jobs import SyntheticWorkload
from jiq_common.workload.service import parse_service
from jiq_loadgen.settings import LoadSettings

BACKENDS, DISPATCHERS, SERVICE = 8, 4, parse_service("det:50ms")
IN_FLIGHT, JUST_OVER = 200, 1.2
ROUNDS, SECONDS = (1, 3) if QUICK else (3, 5)
POLICIES = ("least-conn", "jiq-borrow")
MOST_LOSS = 1.1


def crowded_mean(cluster: LocalCluster, policy: str) -> float:
    """By Little's law, from the throughput at a fixed number in flight."""
    cluster.set_policy(policy)
    connections = IN_FLIGHT // DISPATCHERS
    with ThreadPoolExecutor(DISPATCHERS) as threads:
        runs = threads.map(lambda url: peers.wrk(url, SECONDS, connections), entrances(cluster))
        return IN_FLIGHT / sum(run.requests / run.seconds for run in runs)


def just_over_mean(cluster: LocalCluster, policy: str) -> float:
    """Tokens are scarce here, but come often enough that waiting for one seems worthwhile."""
    jobs = SyntheticWorkload(SERVICE, JUST_OVER * BACKENDS / SERVICE.mean)
    load = LoadSettings(entrances(cluster), jobs, duration=2 * SECONDS, warmup=2)
    summary = run_live(cluster, policy, load).load.summary
    if summary.errors:
        raise SystemExit(f"requests failed under {policy}: {summary.error_kinds}")
    return summary.mean


def row(load: str, baseline: float, ours: float) -> list[str]:
    return [load, f"{baseline * 1e3:.1f} ms", f"{ours * 1e3:.1f} ms", f"{ours / baseline:.2f}"]


def main() -> None:
    ports = range(first := peers.free_ports(BACKENDS), first + BACKENDS)
    sleeper = [sys.executable, "-m", "benchmarks.support.sleeper", SERVICE.mean, *ports]
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    with (
        peers.serving(sleeper, ports[-1]),
        LocalCluster(backend=urls, dispatchers=DISPATCHERS, slots=1) as cluster,
    ):
        rounds = [[crowded_mean(cluster, policy) for policy in POLICIES] for _ in range(ROUNDS)]
        just_over = [just_over_mean(cluster, policy) for policy in POLICIES]
    baseline, ours = map(median, zip(*rounds, strict=True))
    met = verdict(ours <= MOST_LOSS * baseline)
    results = table(
        ["Load", *(f"Mean, `{policy}`" for policy in POLICIES), "Ratio", "Target", "Met"],
        [
            [*row(f"{IN_FLIGHT} in flight", baseline, ours), f"at most {MOST_LOSS}", met],
            [*row(f"Poisson, {JUST_OVER} in flight per slot", *just_over), "none", ""],
        ],
    )
    publish(
        "wrong_slots",
        f"""## A wrong `--slots`

{BACKENDS} backends serve any number of 50 ms requests at once, but their sidecars have
`--slots 1`, not strict. In the first row wrk keeps {IN_FLIGHT} requests in flight over
{DISPATCHERS} dispatchers, and the policies take {ROUNDS} turns of {SECONDS} s each, of which the
median counts. In the second the load is just over what the slots allow, so that tokens still come
and `jiq-borrow` goes on waiting for them.

{results}
""",
    )


if __name__ == "__main__":
    main()
