"""The router's admin port: health, readiness and metrics. Nothing on it changes anything."""

from collections.abc import Iterator

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Metric,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.handler import Handler
from jiq_dispatcher.router.server import Router
from jiq_dispatcher.router.target import Health


class RouterAdmin(Handler):
    def __init__(self, router: Router) -> None:
        self._router = router
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def on_request(self, exchange: Exchange) -> None:
        path = exchange.path
        if path == b"/metrics":
            content_type = CONTENT_TYPE_LATEST.encode()
            exchange.respond(200, generate_latest(self._registry), content_type=content_type)
        elif path == b"/healthz" or (path == b"/readyz" and self._router.ready):
            exchange.respond(200, b"ok\n")
        elif path == b"/readyz":
            exchange.respond(503, b"draining\n" if self._router.draining else b"no dispatcher\n")
        else:
            exchange.respond(404, b"try /healthz, /readyz or /metrics\n")

    def collect(self) -> Iterator[Metric]:
        router = self._router
        yield GaugeMetricFamily("jiq_router_open_flows", "Open flows.", len(router.flows))
        up = GaugeMetricFamily(
            "jiq_router_dispatcher_ready", "Whether it takes new flows.", labels=["dispatcher"]
        )
        flows = CounterMetricFamily("jiq_router_flows", "Flows placed.", labels=["dispatcher"])
        for target in router.targets.values():
            up.add_metric([target.name], target.health is Health.READY)
            flows.add_metric([target.name], target.flows_total)
        rejected = CounterMetricFamily(
            "jiq_router_rejected_flows", "Flows that were closed unplaced.", labels=["reason"]
        )
        for reason in ("no-dispatcher", "too-many-connections"):
            rejected.add_metric([reason], router.rejected[reason])
        yield from (up, flows, rejected)
