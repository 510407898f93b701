"""The simulator against the source papers, and against a separate simulator of their models.

The references hold for long runs on large clusters. These runs are short and seeded, so each
tolerance allows for their noise.
"""

import pytest

from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario


def run(**fields):
    return simulate(Scenario(**fields))


def test_table_1_of_the_jiq_paper():
    """With 20 workers to a dispatcher, JIQ-Random has 76.9% less overhead than SQ(2)."""

    def overhead(policy, dispatchers):
        result = run(
            policy=policy,
            workers=200,
            dispatchers=dispatchers,
            load=0.5,
            service="bimodal-2",
            discipline="fifo",
            jobs=15_000,
            warmup_jobs=6000,
        )
        return result.mean - result.mean_size

    assert 1 - overhead("jiq-random", 10) / overhead("sq", 1) == pytest.approx(0.769, abs=0.04)


@pytest.mark.parametrize(("policy", "mean"), [("jiq-sq", 1.51), ("omniscient-jsq", 1.03)])
def test_mean_responses_at_high_load_with_ten_workers_to_a_dispatcher(policy, mean):
    case = {"workers": 200, "dispatchers": 20, "load": 0.9, "delay": 0.002}
    result = run(policy=policy, jobs=10_000, warmup_jobs=5000, **case)
    assert result.mean == pytest.approx(mean, rel=0.08)


@pytest.mark.parametrize(
    ("policy", "task", "batch"), [("batch-fill", 1.73, 7.05), ("batch-sample", 2.40, 9.63)]
)
def test_batches_of_a_hundred_tasks_with_few_probes(policy, task, batch):
    case = {"workers": 1000, "dispatchers": 1, "load": 0.7, "discipline": "fifo", "batch": "100"}
    result = run(policy=f"{policy}:d=1.1", jobs=15_000, warmup_jobs=8000, **case)
    assert (result.mean, result.batch_mean) == pytest.approx((task, batch), rel=0.08)


@pytest.mark.parametrize(
    ("weight", "sleep_after", "ties", "mean", "watts"),
    [
        (1, 1, "random", 8.0, 199.7),
        (5, 10, "ID/numServers", 1.54, 110.8),
    ],
)
def test_the_energy_case_study(weight, sleep_after, ties, mean, watts):
    result = run(
        policy="score",
        score=f"-queueSize - {weight} * (1-stateOn) + {ties}",
        sleep_after=sleep_after,
        workers=4,
        dispatchers=1,
        load=0.25,
        service="det",
        discipline="fifo",
        jobs=20_000,
        warmup_jobs=2000,
    )
    assert (result.mean, result.power_per_worker) == pytest.approx((mean, watts), rel=0.04)
