"""Live means, through the router, against values found without this project's code."""

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support.same_jobs import Case, measure


def case(policy: str, load: float, service: str, workers: int) -> Case:
    warmup, duration = (2, 5) if QUICK else (8, 55)
    return Case(policy, load, service, warmup, duration, workers, through_router=True)


# The reference mean in service times, and the tolerance.
REFERENCES = {
    case("random", 0.5, "exp:50ms", 16): (2.0, 0.10),
    case("sq", 0.9, "exp:100ms", 40): (2.66, 0.15),
    case("jiq-random", 0.9, "exp:100ms", 40): (1.96, 0.15),
    case("jiq-sq", 0.9, "exp:100ms", 40): (1.72, 0.15),
}


def main() -> None:
    rows = []
    for outcome in measure(list(REFERENCES)):
        run = outcome.case
        reference, tolerance = REFERENCES[run]
        gap = outcome.live / reference - 1
        met = verdict(abs(gap) <= tolerance and not outcome.summary.errors)
        rows.append(
            [
                f"`{run.policy}`",
                f"{run.workers}, {run.load}, `{run.service}`",
                f"{outcome.live:.2f}",
                f"{reference:.2f}",
                f"{gap:+.1%}",
                f"{outcome.simulated:.2f}",
                f"{tolerance:.0%}",
                f"{met} ({outcome.trouble})" if outcome.trouble else met,
            ]
        )
    columns = ["Policy", "Workers, load, service", "Live", "Reference", "Gap"]
    publish(
        "live_reference",
        f"""## Live against reference values

Locust sends Poisson load through the router to 4 dispatchers, for {run.duration} s after a warm-up.
Means are in service times. The reference for `random` is the M/M/1 formula, and the others are the
long-run means of a separate simulator. A run this short has a load that is a little off by chance,
so the table also gives this project's simulator on the same requests.

{table([*columns, "Simulated, same requests", "Tolerance", "Met"], rows)}""",
    )


if __name__ == "__main__":
    main()
