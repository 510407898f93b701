"""A worker's recent latency at each level of load, which Prequal's probes ask for."""

from typing import Final

SAMPLES: Final = 7
LEVELS: Final = 64


class LatencyLog:
    def __init__(self) -> None:
        self._recent: dict[int, list[float]] = {}
        self._medians: dict[int, float] = {}

    def record(self, crowd: int, latency: float) -> None:
        level = min(crowd, LEVELS)
        recent = self._recent.setdefault(level, [])
        recent.append(latency)
        del recent[:-SAMPLES]
        self._medians[level] = sorted(recent)[len(recent) // 2]

    def at(self, crowd: int) -> float:
        """The median at this load, or scaled up from the nearest lighter one that was seen."""
        for level in range(min(crowd, LEVELS), -1, -1):
            median = self._medians.get(level)
            if median is not None:
                return median * (crowd + 1) / (level + 1)
        return 0.0
