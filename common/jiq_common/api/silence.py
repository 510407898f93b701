"""Gives up on an inference server that fails its health check and has also gone silent.

Either alone proves nothing. A server that is shutting down refuses checks while it finishes its
answers, and a healthy one says nothing until an answer that is not streamed is whole.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.api.models import ModelWatch
from jiq_common.http.checks.health import HealthCheck, HealthSettings
from jiq_common.http.exchange import Exchange

# Unless all calls are stalled streams, the silence must last so many times as long as a check
# takes to fail, and so many times as long as the slowest of the server's recent answers took.
_CHECKS: Final = 5
_ANSWERS: Final = 2
_FADING: Final = 0.95
_LOOKS: Final = 8  # in the time that a check takes to fail


class Silence:
    """It watches the generations at one server, and ends them as if their connections had broken.

    `is_failing` is told whether a stream has stalled there, beside which weaker evidence will do.
    """

    def __init__(self, is_failing: Callable[[bool], bool], settings: HealthSettings) -> None:
        self.settings = settings
        self._is_failing = is_failing
        self._sizes: dict[Exchange, int] = {}  # of their answers, at the last look
        self._silent_for = 0.0
        self._slowest = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def _patience(self) -> float:
        return self.settings.health_timeout * self.settings.health_failures

    def add(self, exchange: Exchange) -> None:
        if not self._sizes:
            self._silent_for = 0.0
        self._sizes[exchange] = exchange.body_bytes
        if self._timer is None:
            self._look_later()

    def remove(self, exchange: Exchange, ending: str) -> None:
        if self._sizes.pop(exchange, None) is not None and ending == causes.COMPLETE:
            self._silent_for = 0.0
            self._slowest = max(self._slowest * _FADING, monotonic() - exchange.forwarded_at)

    def look(self, elapsed: float) -> None:
        """Time is counted in looks, so that a pause of this process is not the server's silence."""
        sizes, has_stalled, all_begun = self._sizes, False, True
        self._silent_for += elapsed
        for exchange, size in sizes.items():
            if exchange.body_bytes != size:
                sizes[exchange], self._silent_for = exchange.body_bytes, 0.0
            elif exchange.client.blocked:  # nothing is read from it, so it may be speaking
                self._silent_for = 0.0
            has_begun = exchange.editor is not None and exchange.editor.begun
            has_stalled, all_begun = has_stalled or has_begun, all_begun and has_begun
        longest = max(_CHECKS * self._patience, _ANSWERS * self._slowest)
        # While a server reads one call's long prompt, its streams may all stand still.
        is_silent = self._silent_for >= (self._patience if all_begun else longest)
        if is_silent and self._is_failing(has_stalled):
            for exchange in list(sizes):
                exchange.abandon("it is silent, and fails its health check", causes.DROPPED)

    def _look_later(self) -> None:
        pause = self._patience / _LOOKS
        self._timer = asyncio.get_running_loop().call_later(pause, self._on_timer, pause)

    def _on_timer(self, elapsed: float) -> None:
        self._timer = None
        if self._sizes:
            self._look_later()
            self.look(elapsed)


def silence_of(check: HealthCheck, watch: ModelWatch) -> Silence:
    def is_failing(has_stalled: bool) -> bool:
        # The known engines answer checks while they work. Another may serve one request at a time.
        return not check.healthy or (check.is_overdue and (has_stalled or watch.knows_engine))

    return Silence(is_failing, check.settings)
