"""The pools that metrics and /state tell apart, and the figures of each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from time import monotonic

from jiq_common.api.labels import pool_of
from jiq_common.core.demand.demand import MAX_POOLS
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.model.worker import EVERYONE
from jiq_common.http.notes import ANY, pool_name
from jiq_dispatcher.routes.route import Route
from jiq_dispatcher.stats.counters import Counters, PoolTimes


@dataclass(frozen=True)
class PoolStatus:
    waiting: int
    in_flight: int
    arrivals: int
    workers: int
    slots: int
    workers_needed: float | None  # None without a majority, or while the slots are not known
    times: PoolTimes


class PoolReport:
    """Only routes and workers give a pool its name, so no client can make a series."""

    def __init__(
        self,
        core: DispatcherCore,
        counters: Counters,
        models: Callable[[float], frozenset[str]] | None,
    ) -> None:
        self._core = core
        self._counters = counters
        self._models = models  # those known at a time, with --api
        self._routed: list[str] = []

    def configure(self, routes: Sequence[Route]) -> None:
        labels = [EVERYONE]
        for route in routes:
            pools = list(route.pools_and_fallback)
            labels += pools
            if self._models is not None and route.model:
                labels += [pool_of(route.model, pool) for pool in pools or [EVERYONE]]
        self._routed = [label for label in dict.fromkeys(labels) if label != ANY][:MAX_POOLS]
        self.refresh()

    def refresh(self) -> None:
        """Follow the models that come and go."""
        demand = self._core.demand
        demand.name_pools([*self._routed, *self._of_models()])
        self._counters.keep_pools(list(demand.pools))

    def status(self) -> dict[str, PoolStatus]:
        demand = self._core.demand
        self.refresh()
        demand.count(monotonic())
        # Without a majority, requests wait beside idle workers, and more would not help.
        has_majority = self._core.slots.can_acquire(monotonic())
        found = {}
        for label, load in demand.pools.items():
            workers = demand.usable(label)
            found[pool_name(label)] = PoolStatus(
                load.waiting,
                load.in_flight,
                load.arrivals,
                len(workers),
                sum(worker.slots for worker in workers if worker.sized),
                demand.workers_needed(label) if has_majority else None,
                self._counters.times_of(label),
            )
        return found

    def _of_models(self) -> Iterator[str]:
        """Yield each model's pool, and then its parts to which routes can confine a request."""
        if self._models is None:
            return
        models = sorted(self._models(monotonic()))[:MAX_POOLS]
        yield from map(pool_of, models)
        named, pools = self._core.demand.pools, self._core.pools
        for within in self._routed[1:]:
            borne = {label for worker in pools.members(within) for label in worker.labels}
            pairs = (pool_of(model, within) for model in models)
            yield from (pair for pair in pairs if pair in borne or pair in named)
