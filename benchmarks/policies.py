"""The default policy against its rivals in the simulator, with the cases where it loses."""

import math
import os
from random import Random
from statistics import fmean, median

from benchmarks.report import QUICK, publish, table
from benchmarks.support.simulations import simulate_all

OURS, USUAL, PROBING, IDEAL = "jiq-borrow", "least-conn", "sq", "omniscient-jsq"
DELAY, JOBS = 0.002, 100_000
COMMON = {"delay": DELAY, "jobs": JOBS, "warmup_jobs": JOBS // 5, "service": "exp"}
BASE = COMMON | {"workers": 64, "dispatchers": 8, "load": 0.9}
CASES = {
    "The base case": {},
    "50% busy": {"load": 0.5},
    "2 balancers": {"dispatchers": 2},
    "1 balancer": {"dispatchers": 1},
    "16 servers of 16 cores and slots": {"workers": 16, "cores": 16, "slots": 16},
    "Messages take a tenth of a request": {"delay": 0.1},
    "The same, 8 servers, 1 balancer": {"delay": 0.1, "workers": 8, "dispatchers": 1},
    "Bursts, 16 servers, 4 balancers": {"arrivals": "bursty", "workers": 16, "dispatchers": 4},
    "2 servers, 16 balancers, 50% busy": {"workers": 2, "dispatchers": 16, "load": 0.5},
}
CLUSTERS = 4 if QUICK else 200
SERVICES = ("det", "erlang-2", "exp", "bimodal-1", "weibull-1", "weibull-2", "bimodal-2")
SHAPES = [{}] * 4 + [{"cores": k} for k in (2, 4, 8)] + [{"slowdown": b} for b in (0.05, 0.2, 0.5)]
SPEEDS = [(1,)] * 3 + [(1, 2), (0.5, 1, 2), (1, 1, 1, 4)]
SWIM = (("time_column", "2"), ("size_column", "4"), ("time_unit", "s"))


def under(policies, scenarios):
    """For each scenario, its results in the order of the policies."""
    results = simulate_all(
        {(key, p): each | {"policy": p} for key, each in scenarios.items() for p in policies}
    )
    return {key: [results[key, policy] for policy in policies] for key in scenarios}


def chosen_cases():
    policies = (OURS, USUAL, PROBING, IDEAL)
    results = under(policies, {name: BASE | change for name, change in CASES.items()})
    rows = [[name, *(f"{each.mean:.2f}" for each in row)] for name, row in results.items()]
    return table(["Case", "jiq", "Least connections", "Two probes", "All-seeing"], rows)


def draw_cluster(seed):
    rng = Random(f"cluster {seed}")

    def log_uniform(low, high):
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    cluster = {
        "workers": log_uniform(2, 200),
        "dispatchers": log_uniform(1, 32),
        "load": round(rng.uniform(0.2, 0.95), 2),
        **rng.choice(SHAPES),
        "speeds": rng.choice(SPEEDS),
        "skew": rng.choice([0, 0, 1, 2]),
        "service": rng.choice(SERVICES),
        "slots": rng.choice([1, 1, 2, 4, 16, 64, 4096]),
    }
    # Enough for a large cluster to fill, and for each of its dispatchers to learn.
    capacity = cluster["workers"] * cluster.get("cores", 1 / cluster.get("slowdown", 1))
    jobs = round(30_000 + 15 * capacity)
    return cluster | {"delay": DELAY, "seed": seed, "jobs": jobs, "warmup_jobs": jobs // 2}


def random_clusters():
    drawn = {seed: draw_cluster(seed) for seed in range(1, CLUSTERS + 1)}
    results = under((OURS, USUAL, IDEAL), drawn).values()
    usual, ideal = ([row[0].mean / row[rival].mean for row in results] for rival in (1, 2))
    return (
        f"On {CLUSTERS} random clusters, of 2 to 200 servers and 1 to 32 balancers, jiq's mean is "
        f"{min(usual):.2f} to {max(usual):.2f} times that of least connections, and "
        f"{median(usual):.2f} times in the median cluster. At worst it is {max(ideal):.2f} times "
        "the all-seeing balancer's."
    )


def tiny_requests():
    """A few huge jobs decide this trace's result, so it needs several seeds."""
    loss = "Where requests differ a millionfold in size, the smallest wait longer under jiq."
    if not (path := os.environ.get("SWIM_TRACE")):
        return loss
    scenario = {"workers": 8, "dispatchers": 2, "trace": (path, SWIM, 0.9 * 8)}
    results = under((OURS, "jsq"), {seed: scenario | {"seed": seed} for seed in range(1, 6)})

    def ratio(figure):
        ours, theirs = (fmean(getattr(row[n], figure) for row in results.values()) for n in (0, 1))
        return ours / theirs

    return (
        f"{loss} On Facebook's SWIM trace, with 8 servers and 2 balancers, its median is "
        f"{ratio('p50'):,.0f} times that of `jsq`, which asks every server, and its mean "
        f"{ratio('mean'):.2f} times."
    )


def sleep():
    timeouts = (None, 5, 60)
    awake, *asleep = simulate_all(
        {timeout: BASE | {"load": 0.3, "sleep_after": timeout} for timeout in timeouts}
    ).values()
    soon, late = (1 - each.power_per_worker / awake.power_per_worker for each in asleep)
    return (
        f"At 30% load and requests of 1 s, `--sleep-after 5s` saves {soon:.0%} of the modelled "
        f"energy and adds {asleep[0].mean / awake.mean - 1:.0%} to the mean. With `60s` it saves "
        f"{late:.0%}."
    )


def main():
    publish(
        "policies",
        f"""## Where the gain ends

These are simulations of {JOBS:,} requests, with sidecars. Unless a row says otherwise, 8 \
balancers keep 64 servers of one core 90% busy, and a message takes {DELAY:.1%} of a request's \
time. A figure is the mean response divided by the mean work. *Two probes* asks two servers for \
their load, and *all-seeing* knows every load with no delay.

{chosen_cases()}

{random_clusters()}

{tiny_requests()}

{sleep()}
""",
    )


if __name__ == "__main__":
    main()
