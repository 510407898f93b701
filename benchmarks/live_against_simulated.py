"""Policies, live and simulated, on the same requests."""

import os

from benchmarks.report import QUICK, publish, table
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.same_jobs import REPLICATIONS, Case, measure

# The simulator is furthest off for jsq, whose probes cost a small machine most.
POLICIES = ("jiq-borrow", "least-conn", "jiq-sq", "jsq")
SECONDS = 3 if QUICK else 18


def main() -> None:
    os.environ.update(compiled_environment())
    outcomes = measure([Case(name, 0.8, "exp:100ms", 2, SECONDS) for name in POLICIES])
    rows = [
        [
            f"`{each.case.policy}`" + f" ({each.trouble})" * bool(each.trouble),
            f"{each.live:.2f}",
            f"{each.simulated:.2f}",
            f"{each.live / each.simulated - 1:+.0%}",
        ]
        for each in outcomes
    ]
    publish(
        "live_against_simulated",
        f"""## The simulator against a live cluster

The same {outcomes[0].summary.requests:,} requests of 100 ms keep 40 workers behind 4 dispatchers \
80% busy, live and in {REPLICATIONS} simulations. A figure is the mean response divided by the \
mean work. The simulator leaves out the time that dispatchers compute or wait for a core.

{table(["Policy", "Live", "Simulated", "Gap"], rows)}""",
    )


if __name__ == "__main__":
    main()
