"""Static backends: servers with no agent, whose health the dispatcher checks by itself."""

import ssl
from time import monotonic

from jiq_common.net.health import HealthCheck, HealthSettings
from jiq_dispatcher.driver import Driver
from jiq_dispatcher.hops import hop_to_backend
from jiq_dispatcher.settings import Backend


class Backends:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._core = driver.core
        self._checks: dict[Backend, HealthCheck] = {}
        self._tls: ssl.SSLContext | None = None

    def configure(
        self, backends: tuple[Backend, ...], health: HealthSettings, tls: ssl.SSLContext | None
    ) -> None:
        """A backend that stays keeps its connections, its counts and its standing."""
        new_trust, self._tls = tls is not self._tls, tls
        for backend in list(self._checks):
            if backend not in backends or (new_trust and backend.origin.tls):
                self._checks.pop(backend).close()
                self._core.remove_backend(str(backend.origin))
        for backend in backends:
            if backend in self._checks:
                self._checks[backend].settings = health
            else:
                self._add(backend, health)

    def close(self) -> None:
        for check in self._checks.values():
            check.close()

    def _add(self, backend: Backend, health: HealthSettings) -> None:
        name = str(backend.origin)
        self._core.add_backend(monotonic(), name, name, list(backend.labels))
        worker = self._core.workers[name]
        worker.context = hop_to_backend(worker, self._tls)

        def on_change(healthy: bool) -> None:
            self._core.set_backend_health(monotonic(), name, healthy)
            self._driver.settle()

        # Shared, since a check may wait behind another dispatcher's request.
        check = self._checks[backend] = HealthCheck(
            backend.origin,
            health,
            on_change,
            busy=lambda: worker.in_flight > 0,
            shared=True,
            tls=self._tls,
        )
        check.start()
