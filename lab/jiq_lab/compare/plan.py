"""The fewest workers that meet a latency goal under each policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jiq_common.errors import UsageError
from jiq_common.units import format_duration
from jiq_common.workload.jobs import Workload
from jiq_lab.compare.simulations import default_jobs, scenarios_for
from jiq_lab.runner.runner import OnProgress, Runner
from jiq_lab.simulator.result import Result
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario

BASELINE = "least-conn"
DEFAULT_POLICIES = ("jiq-borrow", "jiq-sq", "sq", BASELINE, "round-robin")
MAX_BUSY_WORKERS = 20_000
_SEARCH_FACTOR, _SEARCH_AT_LEAST = 20, 1000
"""How far to look unless told: so many times the workers that the work keeps busy."""


@dataclass(frozen=True)
class Need:
    """What one policy needs. `workers` is None if the most that were tried did not do."""

    policy: str
    workers: int | None
    load: float | None = None
    mean: float | None = None
    p99: float | None = None
    """With those workers, or with the most that were tried."""
    saving: float | None = None
    """The share of the baseline's workers that this policy does without."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Plan:
    goal: float
    feasible: bool
    """False if the requests themselves take longer than the goal."""
    floor: float
    """The p99 if no request ever met another."""
    busy_workers: float
    """So many workers the requests keep busy on average."""
    max_workers: int
    results: list[Need]

    def conclusion(self) -> str:
        goal = f"a p99 of {format_duration(self.goal)}"
        if not self.feasible:
            return (
                f"No number of workers meets {goal}: 1% of the requests take "
                f"{format_duration(self.floor)} or longer on a worker of their own."
            )
        met = {need.policy: need.workers for need in self.results if need.workers}
        if not met:
            return f"No policy meets {goal} with {self.max_workers:,} workers; raise --max-workers."
        best = min(met, key=met.__getitem__)
        text = f"{best} meets {goal} with {met[best]:,} worker{'s' * (met[best] > 1)}"
        if BASELINE not in met:
            return f"{text}; {BASELINE} does not with {self.max_workers:,}."
        if saved := met[BASELINE] - met[best]:
            return f"{text}, {saved:,} fewer than {BASELINE} ({saved / met[BASELINE]:.0%})."
        return f"{text}{f', as {BASELINE} does' * (best != BASELINE)}."


class _Search:
    """Steps up in growing strides until the goal is met, then bisects."""

    def __init__(self, scenario: Scenario, fewest: int, most: int) -> None:
        self.scenario = scenario
        self.result: Result | None = None
        self.enough: int | None = None
        self._too_few = fewest - 1
        self._stride = math.ceil(fewest / 4)
        self._most = most

    def next_count(self) -> int | None:
        if self.enough is None:
            count = min(self._too_few + self._stride, self._most)
        else:
            count = (self._too_few + self.enough) // 2
        return count if count > self._too_few else None

    def record(self, count: int, result: Result, met: bool) -> None:
        if met or self.enough is None:
            self.result = result
        if met:
            self.enough = count
        else:
            self._too_few = count
            self._stride *= 2

    def rounds_left(self) -> int:
        if self.next_count() is None:
            return 0
        return (self.enough - self._too_few if self.enough else 2 * self._stride).bit_length()


def plan(
    base: Scenario,
    workload: Workload,
    policies: Sequence[str],
    goal: float,
    runner: Runner,
    *,
    max_workers: int | None = None,
    on_progress: OnProgress | None = None,
) -> Plan:
    """Every policy, at every number of workers, is given the same requests."""
    busy = workload.rate * workload.mean_size
    if busy > MAX_BUSY_WORKERS:
        raise UsageError(
            f"these requests keep {busy:,.0f} workers busy, and plans stop at "
            f"{MAX_BUSY_WORKERS:,}; check the unit of their sizes"
        )
    fewest = math.floor(busy + 1e-9) + 1
    most = max_workers or max(_SEARCH_FACTOR * fewest, _SEARCH_AT_LEAST)
    jobs = base.jobs or workload.count or default_jobs(busy)
    warmup = 0 if workload.count else jobs // 4
    base = replace(base, trace=workload, workers=fewest, jobs=jobs, warmup_jobs=warmup)
    names = policies if BASELINE in policies else [*policies, BASELINE]
    searches = [_Search(scenario, fewest, most) for scenario in scenarios_for(base, names)]
    floor = _p99_of_sizes(workload, base.seed, warmup, jobs) + base.delay
    if floor > goal:
        return Plan(
            goal, False, floor, busy, most, [Need(s.scenario.policy, None) for s in searches]
        )

    done = 0
    while trials := [(search, n) for search in searches if (n := search.next_count())]:
        if on_progress:
            on_progress(done, done + sum(search.rounds_left() for search in searches))
        results = runner.map(simulate, [replace(s.scenario, workers=n) for s, n in trials])
        for (search, count), result in zip(trials, results, strict=True):
            search.record(count, result, result.p99 <= goal and not result.rejected)
        done += len(trials)
    baseline = next(search.enough for search in searches if search.scenario.policy == BASELINE)
    return Plan(goal, True, floor, busy, most, [_need(each, busy, baseline) for each in searches])


def _p99_of_sizes(workload: Workload, seed: int, warmup: int, jobs: int) -> float:
    parts, count = [], 0
    for chunk in workload.chunks(seed):
        parts.append(np.array(chunk.sizes))
        if (count := count + len(chunk.sizes)) >= warmup + jobs:
            break
    sizes = np.concatenate(parts)[warmup : warmup + jobs]
    return float(np.percentile(sizes, 99, method="inverted_cdf"))


def _need(search: _Search, busy: float, baseline: int | None) -> Need:
    policy, workers, result = search.scenario.policy, search.enough, search.result
    if result is None:
        return Need(policy, None)
    warnings = result.warnings
    if search.scenario.warmup_jobs and workers and busy > 0.98 * workers:
        warnings += ("at a load this close to 1, queues may grow for longer than was simulated",)
    return Need(
        policy,
        workers,
        busy / workers if workers else None,
        result.mean,
        result.p99,
        1 - workers / baseline if workers and baseline else None,
        warnings,
    )
