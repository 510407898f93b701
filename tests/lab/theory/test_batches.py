import math

import numpy as np
import pytest

from jiq_lab.theory import batches
from jiq_lab.theory.predict import TheorySettings, predict


@pytest.mark.parametrize(
    ("policy", "means"),
    [("batch-fill", [1.756, 1.550, 1.400]), ("batch-sample", [2.376, 1.628, 1.400])],
)
def test_task_delays_match_the_reference(policy, means):
    found = [
        predict(TheorySettings(policy=f"{policy}:d={d}", load=0.7)).mean for d in (1.1, 1.5, 2)
    ]
    assert found == pytest.approx(means, abs=5e-4 + 1e-12)  # one is exactly 1.6275


def test_the_slides_longest_queue():
    assert predict(TheorySettings(policy="batch-fill:d=1.1", load=0.9)).longest_queue == 4


@pytest.mark.parametrize(("load", "d"), [(0.7, 1.1), (0.9, 1.5), (0.99, 2)])
def test_sampling_is_the_slides_formula(load, d):
    longest = math.ceil(math.log((d - 1) / (d * (1 - load))) / math.log(load * d))
    below = [(1 - load) * (load * d) ** k for k in range(longest)]
    assert batches.sampling_lengths(load, d) == pytest.approx([*below, 1 - sum(below)])


def test_sampling_has_a_limit_where_the_formula_is_zero_over_zero():
    assert batches.sampling_lengths(0.8, 1.25) == pytest.approx([0.2] * 5)


@pytest.mark.parametrize(("load", "d"), [(0.3, 2), (0.7, 1.1), (0.9, 1.1), (0.95, 3)])
@pytest.mark.parametrize("start", [[1], [0, 0, 0, 0, 0, 0, 1], [0.1] * 10])
def test_the_ode_keeps_probability_and_settles_on_the_stationary_distribution(load, d, start):
    *early, last = batches.filling_trajectory(load, d, [1, 5, 3000], start)
    stationary = batches.filling_lengths(load, d)
    assert np.sum(early, axis=1) == pytest.approx([1, 1])
    assert last[: len(stationary)] == pytest.approx(stationary, abs=1e-6)


def test_the_ode_adds_tasks_at_the_load_and_serves_busy_queues():
    shares = np.array([0.05, 0.1, 0.5, 0.35, 0, 0])
    growth = batches.filling_drift(shares, 0.8, 1.3) @ np.arange(6)
    assert growth == pytest.approx(0.8 - 0.95)
