"""This module runs every policy under the same seeds, until their noise is known well enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from jiq_common.workload.jobs import Workload
from jiq_lab.compare.comparison import Measurement
from jiq_lab.compare.pairs import margin_of
from jiq_lab.compare.verdict import is_settled
from jiq_lab.runner.runner import OnProgress, Runner
from jiq_lab.simulator.confidence import why_unsettled
from jiq_lab.simulator.result import Result
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario, is_inference

FEWEST_SEEDS, MOST_SEEDS = 3, 48
MOST_REQUESTS, MOST_PROMPTS = 600_000, 60_000
"""Seeds are added only while each policy's runs come to no more than so many requests."""

Redraw = Callable[[int], Workload]
"""Makes up traffic of the same kind from a seed. Synthetic jobs need none, and a trace has none."""


def reseeded(scenario: Scenario, run: int, redraw: Redraw | None) -> Scenario:
    seed = scenario.seed + run
    return replace(scenario, seed=seed, trace=redraw(seed) if redraw and run else scenario.trace)


def measure(
    scenarios: Sequence[Scenario],
    runner: Runner,
    *,
    seeds: int | None = None,
    redraw: Redraw | None = None,
    on_progress: OnProgress | None = None,
) -> list[Measurement]:
    """Unless their number is given, the seeds are doubled while the verdict is open."""
    runs: list[list[Result]] = [[] for _ in scenarios]
    wanted = seeds or FEWEST_SEEDS
    most = MOST_PROMPTS if is_inference(scenarios[0]) else MOST_REQUESTS
    while True:
        numbers = range(len(runs[0]), wanted)
        more = [reseeded(each, run, redraw) for run in numbers for each in scenarios]
        for place, result in enumerate(runner.map(simulate, more, on_progress=on_progress)):
            runs[place % len(runs)].append(result)
        found = [_averaged(s.policy, own) for s, own in zip(scenarios, runs, strict=True)]
        wanted *= 2
        too_many = wanted > MOST_SEEDS or wanted * (found[0].jobs + found[0].rejected) > most
        if seeds or too_many or is_settled(found):
            return found


def _averaged(policy: str, runs: Sequence[Result]) -> Measurement:
    first = runs[0]

    def each(name: str) -> list[Any]:
        return [getattr(run, name) for run in runs]

    def mean(name: str) -> Any:
        return None if None in each(name) else fmean(each(name))

    def means(rows: list[Any]) -> list[Any]:
        """A run that served nothing in some stretch has a shorter row."""
        longest = max(map(len, rows))
        return list(np.mean([row for row in rows if len(row) == longest], axis=0).tolist())

    def curve(name: str) -> list[tuple[float, float]]:
        times = means([[time for _, time in row] for row in each(name)])
        return list(zip((percent for percent, _ in getattr(first, name)), times, strict=True))

    rejected = math.ceil(mean("rejected"))
    blocks = means(each("block_means"))
    mean_ci = margin_of(each("mean"), 0.95) if len(runs) > 1 else first.mean_ci
    # What a run says of its own noise and refusals does not hold for the average.
    warnings = [w for w in first.warnings if not w.startswith("not settled") and "refused" not in w]
    if not all(each("settled")) and (why := why_unsettled(mean("mean"), mean_ci, blocks)):
        warnings.append(f"not settled: {why}; raise --jobs")
    return Measurement(
        policy=policy,
        mean=mean("mean"),
        mean_ci=mean_ci,
        p50=mean("p50"),
        p99=mean("p99"),
        jobs=first.jobs + first.rejected - rejected,
        rejected=rejected,
        messages_per_job=mean("messages_per_job"),
        batch_mean=mean("batch_mean"),
        percentiles=curve("percentiles"),
        block_means=blocks,
        worker_loads=means([sorted(loads, reverse=True) for loads in each("worker_loads")]),
        warnings=warnings + ["refused requests are not in the times"] * bool(rejected),
        first_token_mean=mean("first_token_mean"),
        first_token_p99=mean("first_token_p99"),
        first_token_percentiles=curve("first_token_percentiles"),
        cached_share=mean("cached_share"),
        seed_means=each("mean"),
        seed_first_tokens=[time for time in each("first_token_mean") if time is not None],
        rejected_shares=[run.rejected / (run.jobs + run.rejected or 1) for run in runs],
    )
