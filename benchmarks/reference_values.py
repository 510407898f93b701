"""The simulator against values from a separate reference simulator, and from closed forms."""

from benchmarks.report import publish, table, verdict
from benchmarks.support.simulations import simulate_all

LARGE = {"workers": 500, "dispatchers": 50, "jobs": 1_000_000, "warmup_jobs": 200_000}
BATCHES = {
    "workers": 10_000,
    "dispatchers": 1,
    "load": 0.7,
    "discipline": "fifo",
    "batch": "100",
    "jobs": 1_000_000,
    "warmup_jobs": 300_000,
}
ENERGY = {
    "policy": "score",
    "workers": 4,
    "dispatchers": 1,
    "load": 0.25,
    "service": "det",
    "discipline": "fifo",
    "jobs": 300_000,
}
FLUID = {"policy": "parallel", "jobs": 1_500_000, "warmup_jobs": 50_000}


def cases():
    """name: scenario, {field: reference}, tolerance"""
    found = {}
    references = {"sq": 2.64, "jiq-random": 1.87, "jiq-sq": 1.51, "omniscient-jsq": 1.03}
    for policy, mean in references.items():
        scenario = LARGE | {"policy": policy, "delay": 0.002}
        found[f"`{policy}`, 500 workers, load 0.9"] = scenario, {"mean": mean}, 0.04
    for policy, mean in {"sq": 5.37, "jiq-random:threshold=2": 2.85}.items():
        scenario = LARGE | {"policy": policy, "load": 0.99, "jobs": 6_000_000}
        found[f"`{policy}`, load 0.99"] = scenario | {"warmup_jobs": 10**6}, {"mean": mean}, 0.04
    for policy, d, task, batch in [
        ("batch-fill", 1.1, 1.73, 7.05),
        ("batch-fill", 1.5, 1.56, 6.65),
        ("batch-fill", 2, 1.37, 6.33),
        ("batch-sample", 1.1, 2.40, 9.63),
        ("batch-sample", 1.5, 1.63, 7.05),
        ("batch-sample", 2, 1.42, 6.46),
    ]:
        scenario = BATCHES | {"policy": f"{policy}:d={d}"}
        found[f"`{policy}:d={d}`"] = scenario, {"mean": task, "batch_mean": batch}, 0.04
    for q, timeout, tie, latency, watts in [
        (1, 1, "random", 8.0, 199.7),
        (1, 30, "random", 1.01, 199.9),
        (5, 10, "random", 1.27, 111.5),
        (5, 10, "ID/numServers", 1.54, 110.8),
    ]:
        scenario = ENERGY | {"score": f"-queueSize-{q}*(1-stateOn)+{tie}", "sleep_after": timeout}
        name = f"`score`, q = {q}, sleep after {timeout} s, ties by `{tie}`"
        found[name] = scenario, {"mean": latency, "power_per_worker": watts}, 0.04
    three = {"pool": ("graph", 3, [((0, 2), 1.2), ((1, 2), 0.9)]), "load": 0.7}
    found["`parallel`, three servers (recursion)"] = FLUID | three, {"mean": 1.5800866}, 0.03
    for shape, mean in {"line": 2.6572575, "ring": 2.5643711, "global": 1.7651033}.items():
        scenario = FLUID | {"pool": (shape, 100, 2), "jobs": 3_000_000}
        found[f"`parallel`, {shape} of 100, degree 2 (recursion)"] = scenario, {"mean": mean}, 0.03
    return found


def values():
    wanted = cases()
    results = simulate_all({name: scenario for name, (scenario, _, _) in wanted.items()})
    rows = []
    for name, (_, references, tolerance) in wanted.items():
        for field, reference in references.items():
            ours = getattr(results[name], field)
            gap = ours / reference - 1
            met = verdict(abs(gap) <= tolerance)
            rows.append([name, f"`{field}`", f"{reference:.4g}", f"{ours:.4g}", f"{gap:+.1%}", met])
    return table(["case", "figure", "reference", "ours", "gap", "met"], rows)


COLUMNS = [("ps", 0.5), ("ps", 0.9), ("fifo", 0.5), ("fifo", 0.9)]
TABLE_1 = {
    (500, 50): (56.0, 51.8, 57.9, 36.5),
    (500, 25): (76.1, 73.3, 76.9, 65.2),
    (600, 15): (86.3, 85.2, 87.8, 80.9),
}


def table_1():
    runs = {("sq", n, 1) for n, _ in TABLE_1} | {("jiq-random", n, m) for n, m in TABLE_1}
    results = simulate_all(
        {
            (policy, n, m, discipline, load): {
                "policy": policy,
                "workers": n,
                "dispatchers": m,
                "discipline": discipline,
                "load": load,
                "service": "bimodal-2",
                "jobs": 2_000_000,
                "warmup_jobs": 1_000_000 if load > 0.5 else 200_000,
            }
            for policy, n, m in sorted(runs)
            for discipline, load in COLUMNS
        }
    )
    rows = []
    for (n, m), references in TABLE_1.items():
        cells, gaps = [], []
        for column, reference in zip(COLUMNS, references, strict=True):
            jiq, sq = results["jiq-random", n, m, *column], results["sq", n, 1, *column]
            saving = 100 * (1 - (jiq.mean - jiq.mean_size) / (sq.mean - sq.mean_size))
            cells.append(f"{reference:.1f} / {saving:.1f}")
            gaps.append(abs(saving - reference))
        rows.append([f"{n}, {m}", *cells, verdict(max(gaps) <= 4)])
    return table(["workers, dispatchers", *(f"{d} {load}" for d, load in COLUMNS), "met"], rows)


def main():
    publish(
        "reference_values",
        f"""## The simulator against reference values

The references come from a separate simulator (good to about 2%), and for `parallel` from the
recursion of balanced fairness. The target is a gap of at most 4%, or 3% for `parallel`. Batches
are of 100 tasks on 10,000 FIFO workers at load 0.7; `score` is the energy paper's case study.

{values()}

Table 1 of the JIQ paper: per cent less queueing overhead under `jiq-random` than under `sq`, with
`bimodal-2` sizes, as reference / ours. The target is a gap of at most 4 points.

{table_1()}""",
    )


if __name__ == "__main__":
    main()
