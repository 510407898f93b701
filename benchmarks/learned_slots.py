"""`--slots auto` against the true slots and against no limit, simulated.

MOONCAKE_TRACE may name the conversation trace of kvcache-ai/Mooncake, which is not kept here.
"""

import multiprocessing
import os
from dataclasses import replace
from itertools import product
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.report import QUICK, publish, table, verdict
from jiq_common.workload.prompts.chats import make_chats, parse_chats
from jiq_lab import Scenario, simulate
from jiq_lab.traces.prompts import read_turns
from jiq_lab.traces.reading.settings import TraceSettings
from tests.support import flood
from tests.support.command import jiq_json

TRACE = os.environ.get("MOONCAKE_TRACE")
RUNNING = (4,) if QUICK else (4, 16, 64)
EVIDENCE = {
    "gauges": {"gauges": True},
    "streams": {},
    "whole answers": {"streams": False},
}
LOADS = (0.6,) if QUICK else (0.3, 0.6, 0.8, 0.95, 1.3, 2.0)
WORKERS, REQUESTS = 4, 300 if QUICK else 3000
PLANNED = "rate=150"
FIRST_TOKEN, THROUGHPUT, SLOWER, NEEDED = 1.5, 0.97, 1.03, 0.2


def seeds(running):
    """Small servers see few urgent chats."""
    return (1, 2, 3) if running == 4 else (1,)


def overloaded(running, evidence, no_sidecars):
    """It returns each window's first token and throughput, as ratios, and its name."""
    found = {"at the start": [], "halved": [], "doubled": []}
    changes = {"halved": running // 2, "doubled": 2 * running}
    for seed, (name, then) in product(seeds(running), changes.items()):
        options = {"seed": seed, "no_sidecars": no_sidecars, **EVIDENCE[evidence]}
        before, after = flood.flood(running, then, **options)
        found["at the start"].append((before, *flood.references(running, seed)))
        found[name].append((after, *flood.references(then, seed)))
    cells = []
    for name, runs in found.items():
        first = sum(run.first_token for run, _, _ in runs) / sum(best for _, best, _ in runs)
        done = sum(run.throughput for run, _, _ in runs) / sum(best for _, _, best in runs)
        cells.append((first, done, f"{running} slots, {name}"))
    return cells


def summary(evidence, cells):
    firsts, least = [first for first, _, _ in cells], min(done for _, done, _ in cells)
    worst, _, where = max(cells)
    met = sum(first <= FIRST_TOKEN and done >= THROUGHPUT for first, done, _ in cells)
    count = f"{met} of {len(cells)}"
    figures = [f"{median(firsts):.2f}", f"{worst:.2f} ({where})", f"{least:.1%}"]
    return [evidence, *figures, count if met == len(cells) else f"**{count}**"]


def turns_at(traffic, load):
    if traffic == "chats":
        unit = make_chats(parse_chats("rate=20"), REQUESTS, 1).work_rate
        return make_chats(parse_chats(f"rate={20 * load * WORKERS / unit}"), REQUESTS, 1)
    turns, rng = read_turns(TraceSettings(Path(TRACE))), Random(1)
    # The trace's times are rounded to 3 s.
    spread = [turn._replace(time=turn.time + 3 * rng.random()) for turn in turns.turns[:REQUESTS]]
    turns = replace(turns, turns=sorted(spread, key=lambda turn: turn.time))
    return turns.sped_up(load * WORKERS / turns.work_rate)


def loaded(traffic, load):
    """It returns the worse of two clusters: with gauges and sidecars, and with neither."""
    turns = turns_at(traffic, load)
    cluster = Scenario(
        trace=turns, workers=WORKERS, dispatchers=3, delay=0.0002, warmup_jobs=turns.count // 5
    )
    silent = replace(turns, server=replace(turns.server, gauges=False))
    ours = [
        simulate(replace(cluster, slots="auto")),
        simulate(replace(cluster, slots="auto", trace=silent, no_sidecars=True)),
    ]
    assert not any(each.rejected for each in ours)
    if load < 1:
        return max(each.mean for each in ours) / simulate(replace(cluster, slots=4096)).mean
    router = simulate(replace(cluster, slots=4096, dispatchers=1, policy="longest-prefix"))
    return max(each.first_token_p99 for each in ours) / router.first_token_p99


def costs(traffic, ratios):
    for is_past, what, most in (
        (False, "mean ÷ no limit's", SLOWER),
        (True, "p99 of the first token ÷ one `longest-prefix` router's", 1.0),
    ):
        if found := {load: ratio for load, ratio in ratios.items() if (load >= 1) == is_past}:
            figures = [", ".join(map(str, found)), what]
            figures.append(", ".join(f"{ratio:.3f}" for ratio in found.values()))
            yield [traffic, *figures, most, verdict(max(found.values()) <= most)]


def needed():
    goal = ("--first-token-p99", "1s", "--seeds", 1, "--policy", "jiq-borrow", "--dispatchers", 3)
    plan = jiq_json("plan", "--chats", PLANNED, "--jobs", REQUESTS, *goal)
    planned, rows = plan["results"][0]["workers"], []
    for workers in planned, 2 * planned:
        found = flood.workers_needed(make_chats(parse_chats(PLANNED), 3 * REQUESTS, 1), workers)
        rows.append([workers, f"{found:.1f}", planned, verdict(abs(found / planned - 1) <= NEEDED)])
    return rows


def main():
    floods, loads = [], []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for evidence in EVIDENCE:
            runs = pool.starmap(overloaded, product(RUNNING, [evidence], (False, True)), 1)
            floods.append(summary(evidence, [cell for cells in runs for cell in cells]))
        for traffic in ["chats", *["Mooncake"] * bool(TRACE)]:
            ratios = pool.starmap(loaded, product([traffic], LOADS), 1)
            loads += costs(traffic, dict(zip(LOADS, ratios, strict=True)))
    columns = ["learned from", "typical first token", "worst", "least throughput", "cases met"]
    publish(
        "learned_slots",
        "## Learned slots\n\n"
        "Three dispatchers, with sidecars and without, stand before three simulated inference "
        "servers of 4, 16 or 64 slots, which get twice what they can serve. A tenth of the chats "
        "have a priority. A case covers 20 s, from 15 s after the start or from 30 s after the "
        "slots were halved or doubled. The urgent chats' mean first token, at the server, is "
        "divided by that with the true slots and `--strict`, and the throughput by that with no "
        f"limit. The targets are {FIRST_TOKEN} and {THROUGHPUT:.0%}.\n\n"
        + table(columns, floods)
        + f"\n\nNext, {WORKERS} servers of 64 slots get {REQUESTS:,} requests with no priority. "
        "Each figure is the worse of two clusters, one with gauges and sidecars and one with "
        "neither. The Mooncake rows need `MOONCAKE_TRACE`.\n\n"
        + table(["traffic", "loads", "figure", "at those loads", "at most", "met"], loads)
        + f"\n\nLast, servers whose slots are known get `--chats {PLANNED}`. The metric should be "
        f"within {NEEDED:.0%} of what `jiq plan` finds for `--first-token-p99 1s`.\n\n"
        + table(["servers running", "workers needed", "`jiq plan`", "met"], needed()),
    )


if __name__ == "__main__":
    main()
