"""Whether a request is any slower for sharing its worker. If not, `--slots` is set too low."""

import math
from typing import Final

MEMORY: Final = 200  # requests of each kind
ENOUGH: Final = 50
HARMLESS: Final = math.log(1.3)  # sharing one processor, or queueing for it, costs far more


class _LogTimes:
    """A running mean and variance. Logarithms keep one huge request from deciding."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = 0.0
        self.variance = 0.0

    def add(self, duration: float) -> None:
        if self.count < MEMORY:
            self.count += 1
        gap = math.log(duration + 1e-9) - self.mean
        self.mean += gap / self.count
        self.variance += (gap * gap * (1 - 1 / self.count) - self.variance) / self.count


class Crowding:
    def __init__(self) -> None:
        self.harmless = False
        self.in_a_slot = _LogTimes()
        self._crowded = _LogTimes()

    def served_in_a_crowd(self, duration: float) -> None:
        """The worker is known to have had no free slot when this request came."""
        alone, crowded = self.in_a_slot, self._crowded
        crowded.add(duration)
        if min(alone.count, crowded.count) >= ENOUGH:
            slowdown = crowded.mean - alone.mean
            noise = math.sqrt(alone.variance / alone.count + crowded.variance / crowded.count)
            # It takes proof to stop waiting, and a plain sign of harm to start again.
            self.harmless = slowdown + (0.0 if self.harmless else 2 * noise) < HARMLESS
