"""Figures that are kept up as events pass."""


class Count:
    """In a list or a dict it is raised in place, where an int would be boxed and stored again."""

    __slots__ = ("count",)

    def __init__(self) -> None:
        self.count = 0


class RunningMean:
    """Exact until `memory` values have come, and from then on weighted toward the recent ones."""

    __slots__ = ("count", "mean", "variance", "_memory")

    def __init__(self, memory: int, guess: float = 0.0) -> None:
        self.count = 0
        self.mean = guess  # until the first value
        self.variance = 0.0
        self._memory = memory

    def add(self, value: float) -> None:
        if self.count < self._memory:
            self.count += 1
        weight = 1.0 / self.count
        gap = value - self.mean
        self.mean += gap * weight
        self.variance += (gap * gap * (1.0 - weight) - self.variance) * weight
