"""Rates and percentiles over the last few seconds, from the dispatchers' running totals."""

from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

WINDOW = 5.0
POINTS = 240


@dataclass(frozen=True)
class Totals:
    """What one dispatcher has counted since it started."""

    requests: int
    errors: int
    messages: int
    seconds: float
    bounds: Sequence[float]
    counts: Sequence[int]


class History:
    def __init__(self) -> None:
        self._readings: deque[tuple[float, Mapping[str, Totals]]] = deque()
        self._points: deque[tuple[float, dict[str, Any]]] = deque(maxlen=POINTS)

    def add(self, now: float, policy: str, totals: Mapping[str, Totals]) -> None:
        """Take a reading of every dispatcher that answered."""
        while self._readings and self._readings[0][0] < now - WINDOW - 0.5:
            self._readings.popleft()
        if self._readings and self._readings[0][0] < now:
            then, before = self._readings[0]
            # Totals that fell belong to a dispatcher that has restarted since.
            pairs = [
                (before[name], after)
                for name, after in totals.items()
                if name in before and before[name].requests <= after.requests
            ]
            self._points.append((now, {"policy": policy} | _between(pairs, now - then)))
        self._readings.append((now, totals))

    def points(self, now: float) -> list[dict[str, Any]]:
        return [point | {"age": now - time} for time, point in self._points]


def _between(pairs: list[tuple[Totals, Totals]], seconds: float) -> dict[str, Any]:
    requests = sum(new.requests - old.requests for old, new in pairs)
    messages = sum(new.messages - old.messages for old, new in pairs)
    buckets = [[b - a for a, b in zip(old.counts, new.counts, strict=False)] for old, new in pairs]
    counts = [max(0, sum(bucket)) for bucket in zip(*buckets, strict=False)]
    point = {
        "rate": requests / seconds,
        "error_rate": max(0, sum(new.errors - old.errors for old, new in pairs)) / seconds,
        "messages_per_request": max(0, messages) / requests if requests else None,
    }
    if timed := sum(counts):
        bounds = pairs[0][1].bounds
        point["mean"] = sum(new.seconds - old.seconds for old, new in pairs) / timed
        point["p50"] = quantile(0.5, bounds, counts)
        point["p99"] = quantile(0.99, bounds, counts)
    return point


def quantile(share: float, bounds: Sequence[float], counts: Sequence[int]) -> float:
    """Interpolated within its bucket, as Prometheus does. The last count is above every bound."""
    below = list(accumulate(counts))
    rank = share * below[-1]
    bucket = bisect_left(below, rank)
    if bucket >= len(bounds):
        return bounds[-1]
    low = bounds[bucket - 1] if bucket else 0.0
    return bounds[bucket] - (bounds[bucket] - low) * (below[bucket] - rank) / counts[bucket]
