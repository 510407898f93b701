"""This module finds which policy wins, and whether the difference is beyond noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jiq_common.core.policies.spec import Options
from jiq_common.errors import UsageError
from jiq_common.units import counted, format_duration
from jiq_lab.compare.comparison import Measurement
from jiq_lab.compare.pairs import (
    CONFIDENCE,
    LEAST_LEAD,
    Change,
    is_above,
    over_seeds,
    over_stretches,
)
from jiq_lab.compare.words import listed, percent
from jiq_lab.simulator.scenario import IDEALS

TOLERATED_REJECTIONS = 0.001
"""Turning requests away lowers the mean, so beyond this share a policy cannot win by it."""
_GROSS_REJECTIONS = 0.01
"""Where the noise is not known, this much beyond twice a rival's share rules a policy out."""
FEWEST_REQUESTS = 200
_NARROW = 0.06
"""A tie whose interval is no wider than this hides no lead that matters."""


@dataclass(frozen=True)
class Verdict:
    winner: str | None
    beyond_noise: bool
    text: str


def judge(results: Sequence[Measurement]) -> Verdict:
    running, ruled_out = contenders(results)
    if not running:
        return Verdict(None, False, "No policy served any request.")
    best, *rivals = running
    mean = format_duration(best.mean)
    if _refuses_more(best, steadiest := _steadiest(running)):
        beyond_noise = False
        text = (
            f"No clear winner: {best.policy} has the lowest mean, {mean}, but turned away "
            f"{best.rejected_share:.1%} of requests, and {steadiest.policy} "
            f"{steadiest.rejected_share:.1%}. That difference may be noise."
        )
    elif rivals:
        beyond_noise, text = _lead(best, rivals)
    elif ruled_out:
        beyond_noise = True
        text = f"{best.policy} wins by serving the most requests, with a mean of {mean}."
    else:
        return Verdict(None, False, f"{best.policy} has a mean of {mean}, and no rival here.")
    return Verdict(best.policy, beyond_noise, " ".join([text, *_remarks(running, ruled_out)]))


def is_settled(results: Sequence[Measurement]) -> bool:
    """This tells whether more seeds would leave the verdict as it is."""
    running, _ = contenders(results)
    changes = [_change(running[0], rival) for rival in running[1:]]
    if not changes or running[0].jobs < FEWEST_REQUESTS:
        return True
    if _refuses_more(running[0], _steadiest(running)):
        return False
    return all(c.is_lead for c in changes) or any(
        not c.is_lead and c.high - c.low <= _NARROW for c in changes
    )


def contenders(results: Sequence[Measurement]) -> tuple[list[Measurement], list[Measurement]]:
    """This returns those that can win, the fastest first, and those that refused too much."""
    served = [result for result in results if result.mean > 0]
    real = [result for result in served if not _is_ideal(result.policy)] or served
    real.sort(key=lambda result: result.mean)
    out = [each for each in real if _is_ruled_out(each, _steadiest(real))]
    return [each for each in real if each not in out], out


def _steadiest(results: Sequence[Measurement]) -> Measurement:
    return min(results, key=lambda result: result.rejected_share)


def _refuses_more(one: Measurement, other: Measurement) -> bool:
    return one.rejected_share > other.rejected_share + TOLERATED_REJECTIONS


def _is_ruled_out(one: Measurement, other: Measurement) -> bool:
    """Equal policies refuse different requests, so only a gap beyond noise rules one out."""
    if len(one.rejected_shares) < 2:  # under one seed, or stored by a release that kept none
        return one.rejected_share > 2 * other.rejected_share + _GROSS_REJECTIONS
    seeds = bool(one.seed_means)
    return _refuses_more(one, other) and is_above(
        one.rejected_shares, other.rejected_shares, seeds=seeds
    )


def _lead(best: Measurement, rivals: Sequence[Measurement]) -> tuple[bool, str]:
    rival = next((each for each in rivals if not _change(best, each).is_lead), rivals[0])
    change, share = _change(best, rival), 1 - best.mean / rival.mean
    lead = f"{format_duration(best.mean)}, {percent(share)} below that of {rival.policy}"
    if best.jobs < FEWEST_REQUESTS:
        few = counted(best.jobs, "request")
        return False, f"No clear winner after only {few}: {best.policy} has a mean of {lead}."
    if change.is_lead:
        text = f"{best.policy} wins: its mean is {lead}, and the difference is beyond noise"
    elif share <= LEAST_LEAD or change.high < 0:
        text = (
            f"No clear winner: {best.policy} and {rival.policy} tie, with means of "
            f"{format_duration(best.mean)} and {format_duration(rival.mean)}"
        )
    else:
        text = (
            f"No clear winner: {best.policy} has the lowest mean, {lead}, "
            "but the difference is within noise"
        )
    if not math.isnan(change.high):
        seeds = len(best.seed_means)
        over = f"over {seeds} seeds" if seeds > 1 else "within one run"
        text += f" ({CONFIDENCE:.0%} interval {over}: {change.low:+z.1%} to {change.high:+z.1%})"
    return change.is_lead, f"{text}."


def _remarks(running: list[Measurement], ruled_out: list[Measurement]) -> Iterator[str]:
    for each in ruled_out:
        yield f"{each.policy} turned away {each.rejected_share:.1%} of requests, so it cannot win."
    best, tail = running[0], min(running, key=lambda result: result.p99)
    if tail.p99 < 0.95 * best.p99:
        yield (
            f"The lowest p99 is that of {tail.policy}: {format_duration(tail.p99)} "
            f"against {format_duration(best.p99)}."
        )
    firsts = sorted(
        (r for r in running if r.first_token_mean), key=lambda r: r.first_token_mean or 0
    )
    if len(firsts) > 1:
        level = [each.policy for each in firsts if not _starts_sooner(firsts[0], each)]
        yield (
            f"The first token comes {'about as soon' if len(level) > 1 else 'soonest'} under "
            f"{listed(level)}, after {format_duration(firsts[0].first_token_mean or 0)} on average."
        )


def _starts_sooner(one: Measurement, other: Measurement) -> bool:
    if len(one.seed_first_tokens) > 1:
        return over_seeds(one.seed_first_tokens, other.seed_first_tokens).is_lead
    return (one.first_token_mean or 0) < 0.9 * (other.first_token_mean or 0)


def _change(one: Measurement, other: Measurement) -> Change:
    if len(one.seed_means) > 1:
        return over_seeds(one.seed_means, other.seed_means)
    return over_stretches(one.block_means, other.block_means)


def _is_ideal(policy: str) -> bool:
    try:
        return Options(policy).policy in IDEALS
    except UsageError:
        return False
