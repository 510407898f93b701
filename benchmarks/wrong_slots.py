"""What it costs to leave --slots at 1 in front of backends that serve any number at once."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.report import QUICK, millis, publish
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_environment
from jiq_cli.cluster.live_run import entrances
from jiq_cli.cluster.local import LocalCluster

BACKENDS, DISPATCHERS, WORK, IN_FLIGHT = 8, 4, 0.05, 200
ROUNDS, SECONDS = (1, 2) if QUICK else (3, 3)
POLICIES = ("least-conn", "jiq-borrow")


def crowded_mean(cluster: LocalCluster, policy: str) -> float:
    """By Little's law, from the throughput at a fixed number in flight."""
    cluster.set_policy(policy)
    connections = IN_FLIGHT // DISPATCHERS
    with ThreadPoolExecutor(DISPATCHERS) as threads:
        runs = threads.map(lambda url: peers.wrk(url, SECONDS, connections), entrances(cluster))
        return IN_FLIGHT / sum(run.requests / run.seconds for run in runs)


def main() -> None:
    os.environ.update(compiled_environment())
    ports = range(first := peers.free_ports(BACKENDS), first + BACKENDS)
    sleeper = [sys.executable, "-m", "benchmarks.support.sleeper", WORK, *ports]
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    with (
        peers.serving(sleeper, ports[-1]),
        LocalCluster(backend=urls, dispatchers=DISPATCHERS, slots=1) as cluster,
    ):
        rounds = [[crowded_mean(cluster, policy) for policy in POLICIES] for _ in range(ROUNDS)]
    baseline, ours = map(median, zip(*rounds, strict=True))
    publish(
        "wrong_slots",
        f"""### A wrong `--slots`

{BACKENDS} live servers take any number of {millis(WORK)} requests at once, but their sidecars \
say `--slots 1`. With {IN_FLIGHT} requests in flight through {DISPATCHERS} dispatchers, the mean \
response is {millis(ours)}, against {millis(baseline)} under `least-conn`. Each figure is the \
median of {ROUNDS} turns of {SECONDS} s.
""",
    )


if __name__ == "__main__":
    main()
