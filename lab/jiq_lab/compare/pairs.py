"""This module tells a lead from noise, by pairing what two policies did with the same requests."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

CONFIDENCE = 0.99
"""It is high because the best of several policies is tested, and again when seeds are added."""
LEAST_LEAD = 0.01
"""The model is no finer than this, so a smaller lead is a tie."""
_FEWEST_STRETCHES = 8


class Change(NamedTuple):
    """This is the interval of the share by which one is slower than another; NaN if unknown."""

    low: float = math.nan
    high: float = math.nan

    @property
    def is_lead(self) -> bool:
        return self.high < 0 and self.low + self.high < -2 * LEAST_LEAD


def margin_of(values: Sequence[float], confidence: float) -> float:
    """This returns half the width of the interval for the mean of independent values."""
    if not all(map(math.isfinite, values)):
        return math.nan
    return _student(len(values) - 1, confidence) * stdev(values) / math.sqrt(len(values))


def over_seeds(ones: Sequence[float], others: Sequence[float]) -> Change:
    """Every seed meets the whole day, so the day's shape is no part of this noise."""
    ratios = _log_ratios(ones, others)
    return _around(fmean(ratios), margin_of(ratios, CONFIDENCE)) if len(ratios) > 1 else Change()


def over_stretches(ones: Sequence[float], others: Sequence[float]) -> Change:
    """A single run has no seeds to go by. Neighbouring stretches have nearly the same load, so
    what differs between them is noise.
    """
    return _around(*_from_blocks(_log_ratios(ones, others)))


def is_above(ones: Sequence[float], others: Sequence[float], *, seeds: bool) -> bool:
    """This tells whether shares, of seeds or else of blocks, exceed the others beyond noise."""
    if len(ones) != len(others) or len(ones) < 2:
        return False
    gaps = [one - other for one, other in zip(ones, others, strict=True)]
    centre, margin = (fmean(gaps), margin_of(gaps, CONFIDENCE)) if seeds else _from_blocks(gaps)
    return centre > margin


def _from_blocks(blocks: Sequence[float]) -> tuple[float, float]:
    """This returns their mean and its margin. A queue outlasts a block, so they go in twos."""
    joined = [(a + b) / 2 for a, b in zip(blocks[::2], blocks[1::2], strict=False)]
    if len(joined) < _FEWEST_STRETCHES:
        return math.nan, math.nan
    steps = [(a - b) ** 2 / 2 for a, b in zip(joined[::2], joined[1::2], strict=False)]
    return fmean(joined), _student(len(steps), CONFIDENCE) * math.sqrt(fmean(steps) / len(joined))


def _log_ratios(ones: Sequence[float], others: Sequence[float]) -> list[float]:
    if len(ones) != len(others):
        return []
    return [math.log(a) - math.log(b) for a, b in zip(ones, others, strict=True) if a > 0 and b > 0]


def _around(centre: float, margin: float) -> Change:
    return Change(math.expm1(min(centre - margin, 50)), math.expm1(min(centre + margin, 50)))


def _student(freedom: int, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))
