from dataclasses import replace

import numpy as np

from jiq_lab.compare.comparison import observed
from jiq_lab.compare.verdict import judge

# Busy and quiet hours, which every policy meets.
TRAFFIC = np.repeat(np.random.default_rng(0).lognormal(0, 1, 40), 50)


def measured(policy, factor, seed=1, failing=0):
    latencies = factor * TRAFFIC * np.random.default_rng(seed).exponential(1, len(TRAFFIC))
    served = np.random.default_rng(seed).random(len(TRAFFIC)) >= failing
    return observed(policy, latencies, served, 0, [], [])


def test_a_steady_lead_is_seen_although_the_intervals_overlap():
    slow, fast = measured("slow", 1.25), measured("fast", 1, seed=2)
    assert fast.mean + fast.mean_ci > slow.mean
    verdict = judge([slow, fast])
    assert (verdict.winner, verdict.beyond_noise) == ("fast", True)
    assert "beyond noise" in verdict.text


def test_equal_policies_are_seldom_told_apart():
    verdicts = [judge([measured("a", 1, s), measured("b", 1, s + 1000)]) for s in range(200)]
    assert sum(verdict.beyond_noise for verdict in verdicts) <= 14  # 5% are expected
    assert "within noise" in next(v.text for v in verdicts if not v.beyond_noise)


def test_turning_requests_away_does_not_win():
    verdict = judge([measured("shedding", 0.5, failing=0.1), measured("serving", 1)])
    assert verdict.winner == "serving"
    assert "shedding turned away" in verdict.text


def test_an_ideal_does_not_win():
    results = [measured("central-queue", 0.5), measured("sq", 1), measured("random", 2)]
    assert judge(results).winner == "sq"


def test_a_better_tail_elsewhere_is_mentioned():
    verdict = judge([measured("a", 1), replace(measured("b", 2), p99=0.1)])
    assert "lowest p99 is that of b" in verdict.text


def test_without_two_results_there_is_no_winner():
    assert judge([measured("a", 1)]).winner is None
    assert judge([measured("a", 1, failing=1)]).text == "No policy served any request."
