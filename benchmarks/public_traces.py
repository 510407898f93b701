"""The default policy against the best of its rivals, simulated on public traces.

The traces are not kept here. AZURE_TRACE, MOONCAKE_TRACE and SWIM_TRACE name their files.
"""

import os
import sys
from itertools import product
from statistics import fmean

from benchmarks.report import QUICK, publish, table
from benchmarks.support.simulations import simulate_all

# Each trace's options, and how many seeds it needs. A few huge jobs decide SWIM's result.
TRACES = {
    "Azure": ((), 1),
    "Mooncake": ((), 1),
    "SWIM": ((("time_column", "2"), ("size_column", "4"), ("time_unit", "s")), 5),
}
OURS = "jiq-borrow"
RIVALS = ("least-conn", "round-robin", "p2c", "sq", "jsq", "jiq-random", "jiq-sq", "prequal")
CASES = list(product([(8, 2), (40, 4)], [0.6, 0.9], ["ps", "fifo"]))[: 1 if QUICK else None]
FIGURES = {"mean": "Mean", "p50": "Median", "p99": "p99"}


def file_of(name):
    return os.environ.get(f"{name.upper()}_TRACE")


def scenario(name, case, policy, seed):
    (workers, dispatchers), load, discipline = case
    trace = file_of(name), TRACES[name][0], load * workers
    cluster = {"workers": workers, "dispatchers": dispatchers, "discipline": discipline}
    return cluster | {"trace": trace, "policy": policy, "seed": seed}


def row(name, case, results):
    def average(policy, figure):
        return fmean(getattr(results[name, case, policy, seed], figure) for seed in seeds(name))

    (workers, dispatchers), load, discipline = case
    cells = [name, f"{workers}, {dispatchers}, {load}, `{discipline}`"]
    for figure in FIGURES:
        best, rival = min((average(policy, figure), policy) for policy in RIVALS)
        ratio = average(OURS, figure) / best
        cells.append(f"**{ratio:.2f}** (`{rival}`)" if ratio > 1.1 else f"{ratio:.2f}")
    size = results[name, case, OURS, 1].mean_size
    return [*cells, f"{average(OURS, 'p50') / size:.2g}"]


def seeds(name):
    return range(1, TRACES[name][1] + 1)


def main():
    if missing := [name for name in TRACES if not file_of(name)]:
        return print(f"Skipped, since {missing[0].upper()}_TRACE names no file.", file=sys.stderr)
    keys = product(TRACES, CASES, (OURS, *RIVALS))
    results = simulate_all(
        {(*key, seed): scenario(*key, seed) for key in keys for seed in seeds(key[0])}
    )
    columns = ["Trace", "Workers, dispatchers, load", *FIGURES.values(), "Median, in mean sizes"]
    publish(
        "public_traces",
        f"""## Public traces, simulated

Each of three [public traces](reference/traces.md#public-traces) is scaled to the load, and replayed
with no message delay. A figure is that of `{OURS}` divided by the best among
{", ".join(f"`{policy}`" for policy in RIVALS)}.
Where it is over 10% worse, the winner is named. SWIM's figures are averages over
{len(seeds("SWIM"))} seeds. The variables `AZURE_TRACE`, `MOONCAKE_TRACE` and `SWIM_TRACE` must
name the files.

{table(columns, [row(name, case, results) for name in TRACES for case in CASES])}
""",
    )


if __name__ == "__main__":
    main()
