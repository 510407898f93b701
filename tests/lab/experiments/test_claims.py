import random

import pytest

from jiq_lab.experiments.claims import Estimate, at_least, at_most, fits, near
from jiq_lab.experiments.energy import delta


def noisy(value, error, settled=True):
    unit = Estimate(0, [-1, 0, 1])
    return Estimate(value, (unit * (error / unit.error)).blocks, settled)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (noisy(10.4, 0.2), "agrees"),
        (noisy(10, 1.1), "unclear"),
        (noisy(10.8, 0.4), "unclear"),
        (noisy(10.8, 0.2), "differs"),
        (noisy(9.2, 0.2), "differs"),
        (noisy(20, 0.2, settled=False), "unclear"),
        (Estimate(1) / Estimate(0), "unclear"),
    ],
)
def test_a_value_is_judged_with_its_noise(ours, verdict):
    assert near("", 10, ours).verdict == verdict


@pytest.mark.parametrize(
    ("value", "below", "above"),
    [(2, "agrees", "differs"), (2.9, "unclear", "unclear"), (4, "differs", "agrees")],
)
def test_a_bound_needs_the_whole_interval(value, below, above):
    assert at_most("", 3, noisy(value, 0.5)).verdict == below
    assert at_least("", 3, noisy(value, 0.5), paper="").verdict == above


def test_one_point_off_the_curve_is_a_disagreement():
    claim = fits("", "", [noisy(1, 1), noisy(-9, 1), noisy(20, 30)])
    assert (claim.verdict, claim.ours) == ("differs", "1 of 3 points; worst -9.0% ± 1.0")


def test_the_interval_of_a_ratio_covers_the_truth_and_cancels_shared_luck():
    rng, covered = random.Random(1), 0
    for _ in range(200):
        luck = [rng.uniform(0.5, 1.5) for _ in range(40)]
        runs = [[level * each + rng.gauss(0, 0.05) for each in luck] for level in (1, 4)]
        ours, baseline = (Estimate(sum(blocks) / 40, blocks) for blocks in runs)
        saving = ours.percent_below(baseline)
        covered += abs(saving.value - 75) <= saving.error
        assert saving.error < 1.5
    assert 180 <= covered <= 198


def test_delta_is_the_larger_ratio_less_one():
    assert delta(4, 5) == delta(50, 40) == 0.25
    assert delta(4, float("nan")) == float("inf")
