"""How long a request should wait for a token, learned from traffic."""

from typing import Final

FIRST_GUESS: Final = 0.1  # seconds, until a request has been served
MEMORY: Final = 200  # requests


class Patience:
    def __init__(self, factor: float) -> None:
        self.service_time = FIRST_GUESS
        self.futile = False  # tokens have stopped coming: overload, or too few slots
        self._factor = factor
        self._samples = 0
        self._misses = 0.0

    def limit(self) -> float:
        return 0.0 if self.futile else self._factor * self.service_time

    def learn(self, duration: float, had_token: bool) -> None:
        # Requests without a token share their worker, and would overstate the service time.
        if had_token or not self._samples:
            self._samples = min(self._samples + 1, MEMORY)
            self.service_time += (duration - self.service_time) / self._samples

    def token_came(self) -> None:
        self._misses *= 0.95
        self.futile = self._misses > 0.7

    def ran_out(self) -> None:
        self._misses += 0.05 * (1 - self._misses)
        self.futile = self._misses > 0.7
