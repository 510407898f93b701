"""The energy paper's design space: how long it takes, and how close live runs come to it."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.report import QUICK, publish, table, verdict

LONGEST_SECONDS = 600
CLOSE = 0.06
FEWEST_DESIGNS = 20


def reproduce(experiment, output):
    """The seconds that it took, and the rows of its CSV file."""
    command = [sys.executable, "-m", "jiq_cli", "reproduce", experiment, "--output", output]
    started = time.monotonic()
    answer = subprocess.check_output([*command, "--processes=2", "--json", *["--quick"] * QUICK])
    seconds = time.monotonic() - started
    folder = Path(json.loads(answer)["report"]).parent
    with (folder / f"{experiment}.csv").open(newline="") as file:
        return seconds, list(csv.DictReader(file))


def main():
    with tempfile.TemporaryDirectory() as output:
        seconds, space = reproduce("energy-figure-6", output)
        _, sample = reproduce("energy-live", output)
    # An empty field is a δ that could not be measured.
    means, powers = (
        [float(row[column] or "inf") for row in sample] for column in ("delta_mean", "delta_power")
    )
    close = sum(max(pair) < CLOSE for pair in zip(means, powers, strict=True))
    errors = sum(int(row["live_errors"]) for row in sample)
    rows = [
        (
            f"{len(space)} designs of {int(space[0]['jobs']):,} requests",
            f"{seconds:.0f} s",
            f"under {LONGEST_SECONDS} s",
            verdict(seconds < LONGEST_SECONDS),
        ),
        (
            f"Designs with δ under {CLOSE:.0%} in both mean response and power",
            f"{close} of {len(sample)}",
            f"half of at least {FEWEST_DESIGNS}",
            verdict(2 * close >= len(sample) >= FEWEST_DESIGNS),
        ),
        ("δ of mean response: median, largest", f"{median(means):.1%}, {max(means):.1%}", "", ""),
        ("δ of power: median, largest", f"{median(powers):.1%}, {max(powers):.1%}", "", ""),
        ("Live requests that failed", errors, 0, verdict(not errors)),
    ]
    publish(
        "energy_designs",
        f"""## The energy design space

`jiq reproduce energy-figure-6` simulates the designs of van den Berg, Postema and Haverkort on two
processes; the time includes starting and drawing. `jiq reproduce energy-live` then runs designs at
even steps through that space both simulated and on live local clusters, on the same requests, 25
times as fast as the paper's clock. Two outcomes a and b differ by δ = max(a/b, b/a) − 1.

{table(("", "measured", "target", "met"), rows)}""",
    )


if __name__ == "__main__":
    main()
