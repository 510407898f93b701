"""Every policy, live and simulated, on the same requests."""

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support.same_jobs import REPLICATIONS, Case, measure
from jiq_common.core.policies.registry import POLICIES

TOLERANCE = 0.10
SPECS = {"score": "score:expr=-queueSize+random"}
# Longer for the policies whose own random choices move the mean most.
DURATIONS = {"random": 80, "round-robin": 36, "jiq-random": 36, "prequal": 36}
USUAL_DURATION = 18


def main() -> None:
    cases = [
        Case(
            SPECS.get(name, name),
            load=0.8,
            service="exp:100ms",
            warmup=2,
            duration=4 if QUICK else DURATIONS.get(name, USUAL_DURATION),
        )
        for name in POLICIES
    ]
    rows = []
    for outcome in measure(cases):
        gap = outcome.live / outcome.simulated - 1
        met = verdict(abs(gap) <= TOLERANCE and not outcome.summary.errors)
        rows.append(
            [
                f"`{outcome.case.policy}`",
                f"{outcome.summary.requests:,}",
                f"{outcome.live:.2f}",
                f"{outcome.simulated:.2f} ± {outcome.simulated_spread:.2f}",
                f"{gap:+.1%}",
                f"{outcome.live_messages:.1f} / {outcome.simulated_messages:.1f}",
                f"{met} ({outcome.trouble})" if outcome.trouble else met,
            ]
        )
    columns = ["Policy", "Requests", "Live", "Simulated", "Gap", "Messages, live / simulated"]
    publish(
        "live_against_simulated",
        f"""## Live against simulated

Each policy runs on a live cluster of 40 workers and 4 dispatchers, at load 0.8 with `exp:100ms`,
and in the simulator on the very same requests, with a message delay of 0.2 ms. Means are in service
times; the live ones are Locust's, and so include both HTTP hops. The simulated mean is the average
of {REPLICATIONS} runs, ± the standard deviation that the policy's own random choices cause.

{table([*columns, f"Within {TOLERANCE:.0%}"], rows)}""",
    )


if __name__ == "__main__":
    main()
