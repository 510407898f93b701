"""Percentiles of millions of times, to 0.1%, in constant memory."""

import numpy as np

SMALLEST = 1e-9
BUCKETS_PER_E = 500
BUCKETS = 48 * BUCKETS_PER_E


class Histogram:
    def __init__(self) -> None:
        self._counts = np.zeros(BUCKETS, dtype=np.int64)

    def add(self, times: list[float]) -> None:
        scaled = np.log(np.maximum(np.array(times) / SMALLEST, 1.0)) * BUCKETS_PER_E
        buckets = np.minimum(np.rint(scaled), BUCKETS - 1).astype(np.int64)
        np.add.at(self._counts, buckets, 1)

    def percentile(self, percent: float) -> float:
        cumulative = self._counts.cumsum()
        if not cumulative[-1]:
            return float("nan")
        bucket = np.searchsorted(cumulative, cumulative[-1] * percent / 100)
        return float(SMALLEST * np.exp(bucket / BUCKETS_PER_E))
