import re
from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest

from jiq_lab.compare.comparison import observed
from jiq_lab.compare.verdict import is_settled, judge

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
    assert sum(verdict.beyond_noise for verdict in verdicts) <= 10
    assert "within noise" in next(v.text for v in verdicts if not v.beyond_noise)


def test_turning_requests_away_does_not_win():
    verdict = judge([measured("shedding", 0.5, failing=0.1), measured("serving", 1)])
    assert verdict.winner == "serving"
    assert "shedding turned away" in verdict.text


@pytest.mark.parametrize("live", [True, False])
def test_equal_policies_that_refuse_seldom_win_by_serving_more(live):
    run = measured if live else over_three_seeds
    verdicts = [judge([run("a", 1, s, 0.05), run("b", 1, s + 1000, 0.05)]) for s in range(100)]
    assert sum(verdict.beyond_noise for verdict in verdicts) <= 5


def over_three_seeds(policy, factor, seed, failing):
    runs = [measured(policy, factor, 3 * seed + each, failing) for each in range(3)]
    means = [run.mean for run in runs]
    return refusing(seeded(policy, *means), *[run.rejected_share for run in runs])


def refusing(result, *shares):
    rejected = round(10_000 * fmean(shares))
    return replace(result, jobs=10_000 - rejected, rejected=rejected, rejected_shares=list(shares))


def test_refusals_rule_a_policy_out_only_beyond_noise_and_never_make_it_win():
    serving, fast = refusing(seeded("a", 2, 2, 2), 0, 0, 0), seeded("b", 1, 1, 1)
    steady = [serving, refusing(fast, 0.05, 0.051, 0.049)]
    assert judge(steady).beyond_noise and is_settled(steady)
    assert judge(steady).text.startswith("a wins by serving the most requests")
    erratic = [serving, refusing(fast, 0, 0.15, 0)]
    assert not judge(erratic).beyond_noise and not is_settled(erratic)
    assert "turned away 5.0% of requests, and a 0.0%" in judge(erratic).text


@pytest.mark.parametrize("kept", [[], [0.3]], ids=["in an older file", "under one seed"])
def test_gross_refusals_rule_a_policy_out_where_the_noise_is_unknown(kept):
    serving = refusing(seeded("a", 2), 0)
    shedding = replace(refusing(seeded("b", 1), 0.3), rejected_shares=kept)
    assert judge([serving, shedding]).text.startswith("a wins by serving the most requests")
    assert not judge([refusing(serving, 0.28), shedding]).beyond_noise


def test_an_ideal_does_not_win():
    results = [measured("central-queue", 0.5), measured("sq", 1), measured("random", 2)]
    assert judge(results).winner == "sq"


def test_a_better_tail_elsewhere_is_mentioned():
    verdict = judge([measured("a", 1), replace(measured("b", 2), p99=0.1)])
    assert "lowest p99 is that of b" in verdict.text


def test_without_two_results_there_is_no_winner():
    assert judge([measured("a", 1)]).winner is None
    assert judge([measured("a", 1, failing=1)]).text == "No policy served any request."


def seeded(policy, *means, **more):
    return replace(measured(policy, 1), mean=fmean(means), seed_means=list(means), **more)


def test_in_one_run_a_lead_that_grows_with_the_load_is_not_noise():
    rush = 0.01 + 0.5 * np.exp(-(np.linspace(-3, 3, 40) ** 2))
    fast = measured("fast", 1)
    slow = replace(
        fast, policy="slow", mean=1.2 * fast.mean, block_means=fast.block_means * (1 + rush)
    )
    assert judge([slow, fast]).beyond_noise


def test_seeds_are_paired():
    verdict = judge([seeded("a", 1.0, 2.0, 3.0), seeded("b", 1.11, 2.2, 3.31)])
    assert (verdict.winner, verdict.beyond_noise) == ("a", True)
    assert "over 3 seeds" in verdict.text


def test_more_seeds_are_wanted_only_while_they_could_change_the_verdict():
    a = seeded("a", 1.0, 1.0, 1.0)
    assert not is_settled([a, seeded("b", 1.3, 0.9, 1.1)])
    assert is_settled([a, seeded("b", 1.3, 1.31, 1.3)])
    assert is_settled([a, seeded("b", 1.001, 0.999, 1.001)])


def test_the_winner_must_beat_every_rival():
    results = [seeded("a", 1, 1, 1), seeded("b", 1.1, 1.1, 1.101), seeded("c", 0.8, 1.9, 1.0)]
    assert not judge(results).beyond_noise


def test_a_tie_is_called_one():
    a = seeded("a", 1, 1, 1, first_token_mean=0.1, seed_first_tokens=[0.1, 0.1, 0.1])
    b = replace(a, policy="b", mean=1.001, seed_means=[1.001] * 3, first_token_mean=0.1001)
    verdict = judge([a, b])
    assert not verdict.beyond_noise
    assert "a and b tie" in verdict.text and "about as soon under a and b" in verdict.text
    assert "soonest" not in verdict.text and "-0.0%" not in judge([a, replace(a, policy="b")]).text


def test_a_policy_that_is_ruled_out_is_said_to_be():
    shedding = replace(measured("shedding", 0.5, failing=0.1), first_token_mean=0.01)
    others = [replace(measured(name, f), first_token_mean=f) for name, f in (("a", 1), ("b", 2))]
    text = judge([shedding, *others]).text
    assert re.search("shedding turned away .* so it cannot win", text)
    assert "soonest under a," in text
