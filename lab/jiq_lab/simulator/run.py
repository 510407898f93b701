"""From a scenario to its result."""

import math
from collections.abc import Callable
from dataclasses import replace

from jiq_common.core.policies.spec import Options
from jiq_common.errors import UsageError
from jiq_common.workload.class_result import ClassResult
from jiq_common.workload.service import parse_service
from jiq_lab.collector import collector_paused
from jiq_lab.simulator.cluster import Cluster
from jiq_lab.simulator.confidence import half_width, why_unsettled
from jiq_lab.simulator.engine import Engine
from jiq_lab.simulator.fluid import Fluid
from jiq_lab.simulator.ideals import CentralFairQueue, CentralQueue, OmniscientJsq
from jiq_lab.simulator.inference import InferenceCluster
from jiq_lab.simulator.measurements import Measurements
from jiq_lab.simulator.result import Result
from jiq_lab.simulator.scenario import (
    CENTRAL_QUEUE,
    OMNISCIENT_JSQ,
    Scenario,
    check_scenario,
    is_fluid,
    is_inference,
)

PERCENTS = (1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.99)
WIDEST_TIME_SCALES = 1e13  # a float then still has three digits for a request
LONGEST_TIME = 1e30
MOST_TURNS = 100_000


def simulate(
    scenario: Scenario, on_progress: Callable[[float, float], None] | None = None
) -> Result:
    """Run it. `on_progress(done, total)` is called every few thousand jobs."""
    check_scenario(scenario)
    with collector_paused():
        engine = build_engine(scenario)
        engine.run(on_progress)
    result = summarize(engine)
    return _with_first_tokens(result, engine) if isinstance(engine, InferenceCluster) else result


def build_engine(scenario: Scenario) -> Engine:
    central = CentralFairQueue if scenario.classes else CentralQueue
    ideals = {OMNISCIENT_JSQ: OmniscientJsq, CENTRAL_QUEUE: central}
    kind = Fluid if is_fluid(scenario) else ideals.get(Options(scenario.policy).policy, Cluster)
    if is_inference(scenario):
        kind = InferenceCluster
    jobs, warmup = _run_length(scenario)
    _check_time_scales(scenario, jobs + warmup)
    return kind(scenario, jobs, warmup)


def _check_time_scales(scenario: Scenario, jobs: int) -> None:
    """The clock is a float, so the shortest time must not be lost beside the longest."""
    workload, speeds = scenario.workload(), scenario.worker_speeds()
    sleeps = bool(scenario.sleep_after)
    long_times = {
        "the requests take {} to arrive; raise --load or --rate": jobs / workload.rate,
        "the slowest worker takes {}; give --speeds that are closer": workload.mean_size
        / min(speeds),
        "a message takes {}; lower --delay": scenario.delay,
        "a worker takes {} to suspend; lower --suspend-time": scenario.suspend_time * sleeps,
        "a worker takes {} to wake; lower --wake-time": scenario.wake_time * sleeps,
    }
    shortest = workload.mean_size / max(speeds)
    cause, longest = max(long_times.items(), key=lambda item: item[1])
    if longest > min(WIDEST_TIME_SCALES * shortest, LONGEST_TIME):
        raise UsageError(
            f"a request of {shortest:.3g} s cannot be timed when {cause.format(f'{longest:.3g} s')}"
        )
    turn = (scenario.quantum or workload.mean_size / 10) * min(speeds)
    if scenario.discipline == "rr" and workload.mean_size > MOST_TURNS * turn:
        raise UsageError(f"a request would take over {MOST_TURNS:,} turns; raise --quantum")


def _run_length(scenario: Scenario) -> tuple[int, int]:
    """How many jobs to measure, and how many to let pass first."""
    available = scenario.trace.count if scenario.trace else None
    if available is not None:
        warmup = scenario.warmup_jobs or 0
        if warmup >= available:
            raise UsageError(f"the trace has only {available:,} requests; lower --warmup-jobs")
        return min(scenario.jobs or available, available - warmup), warmup
    workers = len(scenario.worker_speeds())
    jobs = scenario.jobs or min(max(200_000, 1000 * workers), 2_000_000)
    if scenario.warmup_jobs is not None:
        return jobs, scenario.warmup_jobs
    if not scenario.is_steady():
        return jobs, 0
    # A lone queue, the slowest case, fills in about (1 + C²) / (1 - load)² service times.
    filling = (1 + parse_service(scenario.service).scv) / max(
        abs(1 - scenario.offered_load()), 1e-9
    ) ** 2
    at_once = workers * scenario.shape().capacity
    return jobs, int(min(max(at_once * max(2 * filling, 10), jobs / 10), jobs))


def summarize(engine: Engine) -> Result:
    measured, opening, closing = engine.measured, engine.opening, engine.closing
    served = sum(block.count for block in measured.blocks)
    offered = served + measured.rejected
    span = closing.time - opening.time
    blocks = [block.time / block.count for block in measured.blocks if block.count]
    mean = _mean_time(measured)
    mean_ci = half_width(blocks)
    unsettled = _doubts(mean, mean_ci, blocks, replayed=not engine.scenario.is_steady())
    remarks = []
    if measured.rejected:
        remarks.append(f"{measured.rejected:,} requests were refused, and are not in the times")
    if engine.scenario.delay and is_fluid(engine.scenario):
        remarks.append("without --batch, parallel has no network, so --delay changes nothing")
    table = engine.scenario.tenants
    if table and any(each.tenant and table.by_name[each.tenant].tokens for each in engine.classes):
        remarks.append(
            "the requests of a --class have no tokens, so budgets of tokens do not apply"
        )
    histogram = measured.times.histogram()
    capacity = engine.scenario.shape().capacity
    lengths = [each.count for each in measured.queue_lengths]
    longest = max(length for length, count in enumerate(lengths) if count)
    return Result(
        mean=mean,
        mean_ci=mean_ci,
        p50=histogram.percentile(50),
        p99=histogram.percentile(99),
        jobs=served,
        rejected=measured.rejected,
        messages_per_job=(closing.messages - opening.messages) / offered,
        empty_share=(closing.empty - opening.empty) / offered if engine.uses_tokens else None,
        batch_mean=measured.batch_sum / measured.batches if measured.batches else None,
        power_per_worker=_ratio(closing.energy - opening.energy, span * len(engine.speeds)),
        mean_size=_ratio(sum(block.size for block in measured.blocks), served),
        settled=not unsettled,
        warnings=tuple(unsettled + remarks),
        percentiles=tuple((percent, histogram.percentile(percent)) for percent in PERCENTS),
        block_means=tuple(blocks),
        block_sizes=tuple(block.size / block.count for block in measured.blocks if block.count),
        queue_lengths=tuple(count / offered for count in lengths[: longest + 1]),
        classes=_by_class(engine),
        worker_loads=tuple(
            _ratio(work, speed * capacity * span)
            for work, speed in zip(engine.work_done(), engine.speeds, strict=True)
        ),
    )


def _by_class(engine: Engine) -> tuple[ClassResult, ...]:
    slot_time = sum(measured.slot_time for measured in engine.measured.classes)
    results = []
    for each, measured in zip(engine.classes, engine.measured.classes, strict=True):
        served, histogram = measured.served, measured.times.histogram()
        p50, p90, p99 = (histogram.percentile(at) if served else None for at in (50, 90, 99))
        results.append(
            ClassResult(
                name=each.name,
                served=served,
                refusals=dict(measured.refusals),
                mean=(measured.waited + measured.slot_time) / served if served else None,
                p50=p50,
                p90=p90,
                p99=p99,
                wait=measured.waited / served if served else None,
                slot_share=measured.slot_time / slot_time if slot_time else None,
            )
        )
    return tuple(results)


def _with_first_tokens(result: Result, engine: InferenceCluster) -> Result:
    measured = engine.first_tokens
    histogram = measured.times.histogram()
    return replace(
        result,
        worker_loads=tuple(engine.busy_shares()),
        first_token_mean=_mean_time(measured),
        first_token_p50=histogram.percentile(50),
        first_token_p99=histogram.percentile(99),
        first_token_percentiles=tuple((each, histogram.percentile(each)) for each in PERCENTS),
        cached_share=_ratio(engine.cached_tokens, engine.prompt_tokens),
    )


def _doubts(mean: float, mean_ci: float, blocks: list[float], replayed: bool) -> list[str]:
    if replayed:
        return []  # a trace has no steady state to reach
    doubt = why_unsettled(mean, mean_ci, blocks)
    return [f"not settled: {doubt}; raise --jobs"] if doubt else []


def _mean_time(measured: Measurements) -> float:
    blocks = measured.blocks
    return _ratio(sum(block.time for block in blocks), sum(block.count for block in blocks))


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
