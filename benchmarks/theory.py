"""How long `jiq theory` takes on large pools."""

import json
import random
import subprocess
import sys
import tempfile
import time
from itertools import combinations
from pathlib import Path

from benchmarks.report import QUICK, publish, table, verdict
from jiq_lab.theory.balanced_fairness import MAX_LINKED_WORKERS


def write_graph(path: Path, workers: int, classes: list[tuple[int, ...]]) -> list[object]:
    """Speeds and rates all differ, so that no symmetry could help."""
    rng = random.Random(1)
    lines = ["[workers]", *(f"w{k} = {rng.uniform(1, 2)}" for k in range(workers)), "[classes]"]
    for number, members in enumerate(classes):
        names = json.dumps([f"w{k}" for k in members], separators=(",", ":"))
        lines.append(f"c{number}={{workers={names},rate={rng.uniform(1, 2):.3f}}}")
    path.write_text("\n".join(lines))
    return ["--pool-file", path, "--load", 0.6]


def seconds(options: list[object]) -> float:
    command = [sys.executable, "-m", "jiq_cli", "theory", "--json", *map(str, options)]
    started = time.perf_counter()
    answer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    elapsed = time.perf_counter() - started
    assert answer["mean"] > 0
    return elapsed


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        every_set = [c for size in range(1, 17) for c in combinations(range(16), size)]
        most = MAX_LINKED_WORKERS
        cases = [
            *(
                (
                    f"{shape}, 1,000 workers, degree {degree}",
                    ["--pool", shape, "--workers", 1000, "--degree", degree],
                    2,
                )
                for shape in ("line", "ring")
                for degree in (2, 100)
            ),
            (
                "16 workers, a class on every pair",
                write_graph(Path(folder, "pairs.toml"), 16, list(combinations(range(16), 2))),
                10,
            ),
            (
                "16 workers, a class on each of the 65,535 sets",
                write_graph(Path(folder, "all.toml"), 16, every_set),
                10,
            ),
            (
                f"{most} workers, the limit, a class on every pair",
                write_graph(Path(folder, "most.toml"), most, list(combinations(range(most), 2))),
                None,
            ),
        ]
        rows = []
        for name, options, target in cases:
            took = sorted(seconds(options) for _ in range(1 if QUICK else 3))[0 if QUICK else 1]
            goal = (f"under {target} s", verdict(took < target)) if target else ("", "")
            rows.append((name, f"{took:.2f} s", *goal))
    publish(
        "theory",
        "## Closed forms on large pools\n\n"
        "The wall time of a whole `jiq theory --json` command, start-up and reading the pool file "
        "included; the median of three runs. Each answer has the mean of every class and the idle "
        "probability of every worker.\n\n" + table(["pool", "time", "target", "met"], rows),
    )


if __name__ == "__main__":
    main()
