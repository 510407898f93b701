"""Whether plans and verdicts are right on fleets and days that are drawn at random."""

import json
import subprocess
import sys
from statistics import median

from benchmarks.report import QUICK, publish, table
from benchmarks.support.compiled import compiled_environment

FIRST, FLEETS = (1000, 3) if QUICK else (0, 100)
KINDS = {
    "Addresses and milliseconds": (True, True),
    "Addresses, whole seconds": (True, False),
    "No addresses, milliseconds": (False, True),
    "No addresses, whole seconds": (False, False),
}


def holds(trial: dict) -> bool:
    """A range with no upper end does not count."""
    slack = max(1, trial["truth"] / 10)
    ends = trial["fewest"], trial["workers"]
    return all(ends) and ends[0] - slack <= trial["truth"] <= ends[1] + slack


def too_few(trial: dict) -> bool:
    return bool(trial["workers"]) and trial["workers"] < trial["truth"]


def of_kind(name: str, trials: list[dict]) -> list[object]:
    own = [each for each in trials if (each["named"], each["precise"]) == KINDS[name]]
    closed = [each for each in own if each["workers"]]
    ends = (
        f"{median(each[end] / each['truth'] for each in closed):.2f}" if closed else "-"
        for end in ("fewest", "workers")
    )
    widest = max(closed, key=lambda each: each["workers"] / each["fewest"], default=None)
    return [
        name,
        f"{sum(map(holds, own))} of {len(own)}",
        sum(map(is_close, own)),
        " to ".join(ends),
        "{fewest} to {workers}, for {truth}".format(**widest) if widest else "-",
    ]


def is_close(trial: dict) -> bool:
    """No width of a range helps with this."""
    return holds(trial | {"fewest": trial["workers"]})


def section(trials: list[dict]) -> str:
    short = [each for each in trials if too_few(each)]
    warned, false, found = (
        sum(each[key] for each in trials) for key in ("warned", "equals_told_apart", "lead_found")
    )
    columns = ["The logs have", "Held", "By the upper count", "Median range ÷ truth", "Widest"]
    return f"""## Plans for random fleets

A model that shares no code with the simulator writes the nginx logs of {len(trials)} random \
fleets, of 4 to 24 servers and about 5,000 requests each. `jiq plan` gets the logs and a goal for \
the p99. Where they lack addresses or milliseconds, it is also told the kind of server and the \
number of balancers. A plan *holds* if its range has an upper end, and comes within one server or \
10% of the least count with which the model meets the goal. The model has only round robin, least \
connections and random choice, so jiq's own policies are not tested here.

{table(columns, [of_kind(name, trials) for name in KINDS])}

Of these plans, {warned} began with a warning. The count was too low in {len(short)}, and \
{sum(not each["warned"] for each in short)} of those had no warning. Given the true fleet, \
`jiq compare` named a winner between equal policies in {false}, and found a true lead of 10% in \
{found}.
"""


def main() -> None:
    call = f"from benchmarks.support.fleet_trials import *; print_trials({FIRST}, {FLEETS})"
    environment = compiled_environment()
    trials = json.loads(subprocess.check_output([sys.executable, "-c", call], env=environment))
    publish("random_fleets", section(trials))


if __name__ == "__main__":
    main()
