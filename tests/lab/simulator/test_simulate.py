"""Short seeded runs of the simulator."""

import math
import tracemalloc
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from jiq_common.core.policies.registry import POLICIES
from jiq_common.errors import UsageError
from jiq_common.workload.pools import JobClass, PoolGraph, RegularPool
from jiq_lab.simulator.confidence import half_width
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import IDEALS, Scenario
from jiq_lab.theory.predict import TheorySettings, predict
from jiq_lab.traces.trace import Trace
from tests.support.command import complaint, jiq_json

THREE_SERVERS = PoolGraph(
    ("1", "2", "3"), (1.0,) * 3, (JobClass("a", (0, 2), 1.2), JobClass("b", (1, 2), 0.9))
)


def run(**fields):
    return simulate(Scenario(**{"jobs": 20_000, "warmup_jobs": 2000} | fields))


@pytest.mark.parametrize(
    "case",
    [
        {"discipline": "fifo"},
        {"discipline": "fifo", "service": "det"},
        {"discipline": "ps", "service": "bimodal-1"},
        {"discipline": "srpt"},
        {"discipline": "spt"},
        {"policy": "central-queue", "load": 0.7},
        {"cores": 4, "discipline": "fifo", "load": 0.7},
        {"cores": 3, "service": "bimodal-1", "load": 0.7},
        {"slowdown": 0.2, "service": "det"},
        {"policy": "central-queue", "cores": 2, "load": 0.8},
        {"policy": "parallel", "pool": THREE_SERVERS, "load": 0.7},
        {"policy": "parallel", "pool": RegularPool("ring", 5, 2)},
    ],
    ids=str,
)
def test_exact_closed_forms_lie_within_the_confidence_interval(case):
    case = {"policy": "random", "workers": 5, "load": 0.5} | case
    prediction, result = predict(TheorySettings(**case)), run(jobs=40_000, **case)
    assert prediction.exact
    assert abs(result.mean - prediction.mean) <= result.mean_ci <= 0.08 * result.mean


@pytest.mark.parametrize("shape", [{"cores": 3, "discipline": "fifo"}, {"slowdown": 0.25}], ids=str)
def test_queue_lengths_and_loads_of_workers_that_serve_many_at_once(shape):
    case = {"policy": "random", "workers": 4, "load": 0.6, **shape}
    prediction, result = predict(TheorySettings(**case)), run(jobs=60_000, **case)
    assert result.queue_lengths[:8] == pytest.approx(prediction.queue_lengths[:8], abs=0.012)
    assert result.worker_loads == pytest.approx((0.6,) * 4, abs=0.02)
    assert prediction.p99 is None or result.p99 == pytest.approx(prediction.p99, rel=0.06)


@pytest.mark.parametrize("shape", [{"cores": 2}, {"slowdown": 0.3}, {"slowdown": 1.0}], ids=str)
def test_omniscient_jsq_on_many_workers_reaches_its_limit(shape):
    case = {"policy": "omniscient-jsq", "workers": 200, "load": 0.6, "service": "det", **shape}
    result = run(warmup_jobs=20_000, **case)
    assert result.mean == pytest.approx(predict(TheorySettings(**case)).mean, rel=0.02)


@pytest.mark.parametrize(
    ("case", "cure"),
    [
        ({"policy": "central-queue", "slowdown": 0.1}, "raise --slots"),
        ({"policy": "central-queue", "cores": 4, "slots": 2, "strict": True}, "raise --slots"),
        ({"policy": "parallel", "cores": 2}, "use --speeds"),
        ({"cores": 1.5}, "whole number"),
    ],
    ids=str,
)
def test_a_shape_that_cannot_be_simulated_is_refused(case, cure):
    with pytest.raises(UsageError, match=cure):
        run(**case)


def test_percentiles_queue_lengths_and_loads_of_mm1():
    result = run(policy="random", discipline="fifo", load=0.5, workers=4, jobs=60_000)
    assert result.p50 == pytest.approx(2 * math.log(2), rel=0.04)
    assert result.p99 == pytest.approx(2 * math.log(100), rel=0.06)
    assert result.queue_lengths[:3] == pytest.approx((0.5, 0.25, 0.125), abs=0.01)
    assert result.worker_loads == pytest.approx((0.5,) * 4, abs=0.02)


def test_every_idle_message_is_met_by_a_request_that_found_a_token():
    result = run(policy="jiq-random", workers=200, dispatchers=20, load=0.6)
    assert result.messages_per_job == pytest.approx(1 - result.empty_share, abs=0.005)
    # Theorem 1 gives 0.2 for an endless cluster; stale tokens keep the I-queues a little fuller.
    assert 0.15 < result.empty_share < 0.2


def test_jiq_borrow_is_close_to_one_central_queue_and_far_from_least_conn():
    case = {"workers": 64, "dispatchers": 8, "delay": 0.002, "skew": 1.5}
    ours = run(**case)
    assert ours.mean < 1.03 * run(policy="central-queue", **case).mean
    assert ours.mean < 0.6 * run(policy="least-conn", **case).mean
    assert ours.messages_per_job < 5


def test_faster_workers_get_more_work_by_themselves():
    slow, fast = run(workers=2, speeds=(1, 4), load=0.8, jobs=5000).worker_loads
    assert fast * 4 > 3 * slow


def test_under_overload_strict_waits_are_about_those_of_one_queue():
    rng = np.random.default_rng(1)
    trace = Trace(rng.exponential(1 / 20, 4000).cumsum(), rng.exponential(1, 4000))
    case = {"trace": trace, "workers": 16, "dispatchers": 8, "skew": 1.5, "queue_timeout": 1000}
    ours = simulate(Scenario(strict=True, **case))
    assert ours.rejected == 0
    assert ours.p99 < 1.15 * simulate(Scenario(policy="central-queue", **case)).p99


def test_sleep_saves_energy_under_jiq_borrow():
    result = run(workers=64, dispatchers=8, load=0.3, sleep_after=10)
    assert result.power_per_worker < 120 and result.mean < 1.15


def test_interruptions_bring_heavy_tails_toward_balanced_fairness():
    case = {"pool": THREE_SERVERS, "load": 0.7, "service": "bimodal-1"}
    plain, interrupted = (run(policy=f"parallel:interruptions={n}", **case) for n in (0, 8))
    assert abs(interrupted.mean - 1.58) < 0.3 * (plain.mean - 1.58)


def test_the_guard_limits_the_damage_of_wrong_estimates():
    case = {"policy": "random", "workers": 1, "discipline": "srpt", "service": "weibull-2"}
    case |= {"estimate_error": 2, "load": 0.7}
    assert run(guard=True, **case).mean < 0.6 * run(**case).mean


def test_a_lone_job_pays_the_delay_once_and_once_more_each_way_for_probes():
    case = {"service": "det", "load": 1e-4, "delay": 0.25, "jobs": 50, "warmup_jobs": 0}
    assert run(policy="random", **case).p50 == pytest.approx(1.25, rel=0.002)
    assert run(policy="sq", **case).p50 == pytest.approx(1.75, rel=0.002)


@pytest.mark.parametrize("policy", [*POLICIES, *IDEALS])
def test_every_policy_gets_the_same_jobs_and_repeats_itself(policy):
    case = {"workers": 6, "batch": "geometric:3", "jobs": 300, "warmup_jobs": 20, "delay": 0.01}
    result = run(policy=policy, **case)
    assert result == run(policy=policy, **case)
    assert result.mean_size == pytest.approx(run(policy="random", **case).mean_size)


def test_a_run_that_is_still_filling_up_is_flagged():
    result = run(policy="random", load=0.99, workers=200, jobs=5000, warmup_jobs=0)
    assert not result.settled and "raise --jobs" in result.warnings[0]


def test_the_interval_allows_for_correlation():
    rng, covered = Random(1), 0
    for _ in range(200):
        level, blocks = rng.gauss(0, 1.4), []
        for _ in range(40):
            level = 0.7 * level + rng.gauss(0, 1)
            blocks.append(level)
        covered += abs(sum(blocks) / 40) <= half_width(blocks)
    assert covered >= 165  # an interval that took the blocks as independent would cover 115


def test_memory_does_not_grow_with_the_number_of_jobs():
    scenario = Scenario(policy="jiq-sq", workers=8, jobs=9000, warmup_jobs=0)
    simulate(replace(scenario, jobs=100))
    peaks = []
    for jobs in (9000, 27_000):
        tracemalloc.start()
        simulate(replace(scenario, jobs=jobs))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 100_000


def test_the_command_prints_the_promised_fields_in_seconds():
    result = jiq_json("simulate", "--policy", "jiq-sq", "--service", "det:50ms", "--jobs", "2000")
    assert {"mean_ci", "p99", "messages_per_job", "empty_share", "version"} <= set(result)
    assert result["jobs"] == 2000 and 0.05 < result["mean"] < 0.15


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--load", "1"], "below 1"),
        (["--workers", "0"], "--workers"),
        (["--policy", "central"], "central-queue"),
        (["--service", "expo"], "exp"),
        (["--policy", "sq", "--strict"], "jiq-borrow"),
        (["--speeds", "1,0"], "above 0"),
        (["--workers", "100000", "--dispatchers", "1000"], "--links 16"),
    ],
)
def test_mistakes_get_one_line(arguments, cause):
    assert cause in complaint("simulate", *arguments)


def test_fluid_jobs_ignore_a_delay_and_say_so():
    plain, delayed = (
        simulate(Scenario(policy="parallel", workers=4, jobs=500, delay=delay)) for delay in (0, 1)
    )
    assert delayed.mean == plain.mean
    [warning] = set(delayed.warnings) - set(plain.warnings)
    assert "--delay changes nothing" in warning
