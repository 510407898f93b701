"""How long a request should wait for a token, learned from traffic."""

from typing import Final

FIRST_GUESS: Final = 0.1  # seconds, until a request has been served
MEMORY: Final = 200  # requests in the running mean of the service time
MISS_WEIGHT: Final = 0.05
FUTILE_ABOVE: Final = 0.7  # share of recent waits that ran out
MIN_ASK_INTERVAL: Final = 0.005
MAX_ASK_INTERVAL: Final = 1.0


class Patience:
    def __init__(self, factor: float) -> None:
        self.service_time = FIRST_GUESS
        self.futile = False  # tokens have stopped coming: overload, or too few slots
        self._factor = factor
        self._samples = 0
        self.misses = 0.0

    def limit(self) -> float:
        return 0.0 if self.futile else self._factor * self.service_time

    def ask_interval(self) -> float:
        """A want stands this long, and is then renewed."""
        return min(max(self.service_time / 4, MIN_ASK_INTERVAL), MAX_ASK_INTERVAL)

    def learn(self, duration: float) -> None:
        """From a request with a token. Others share their worker, and would overstate the time."""
        if self._samples < MEMORY:
            self._samples += 1
        self.service_time += (duration - self.service_time) / self._samples

    def token_came(self) -> None:
        self.misses = self.misses * (1 - MISS_WEIGHT) if self.misses > 1e-6 else 0.0
        self.futile = self.misses > FUTILE_ABOVE

    def ran_out(self) -> None:
        self.misses += MISS_WEIGHT * (1 - self.misses)
        self.futile = self.misses > FUTILE_ABOVE
