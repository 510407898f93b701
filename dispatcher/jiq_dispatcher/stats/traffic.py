"""What became of the recent requests of each pool, route and tenant."""

from typing import Final

from jiq_common import causes
from jiq_common.core.model.request import Request
from jiq_dispatcher.routes.route import Route
from jiq_dispatcher.stats.counters import bucket_of

OTHER: Final = "(other)"  # all that are past a limit
NO_ROUTE: Final = "(no route)"
MAX_POOLS: Final = 512
MAX_ROUTES: Final = 256  # each priority of a route counts as one
MAX_TENANTS: Final = 2048
MAX_MISHAPS: Final = 1024

RouteKey = tuple[str, int]  # the route's label, and the priority
Mishap = tuple[str, str, str, str]  # the cause, and the route, pool and tenant that it befell


class Tally:
    __slots__ = ("ended", "errors", "refusals", "timed", "wait", "first", "longest", "buckets")

    def __init__(self) -> None:
        self.ended = 0
        self.errors = 0  # a 5xx status that is no refusal, or an answer that broke off
        self.refusals: dict[str, int] = {}
        self.timed = 0  # the answers that the rest covers
        self.wait = 0.0
        self.first = 0.0  # seconds until the first byte, or a model's first token
        self.longest = 0.0
        self.buckets: dict[int, int] = {}

    def time(self, waited: float, first: float, bucket: int) -> None:
        self.timed += 1
        self.wait += waited
        self.first += first
        if first > self.longest:
            self.longest = first
        self.buckets[bucket] = self.buckets.get(bucket, 0) + 1

    def end(self, cause: str) -> None:
        self.ended += 1
        if not cause:
            return
        if cause in causes.REJECTIONS:
            self.refusals[cause] = self.refusals.get(cause, 0) + 1
        else:
            self.errors += 1

    def add(self, other: "Tally") -> None:
        self.ended += other.ended
        self.errors += other.errors
        self.timed += other.timed
        self.wait += other.wait
        self.first += other.first
        self.longest = max(self.longest, other.longest)
        for cause, count in other.refusals.items():
            self.refusals[cause] = self.refusals.get(cause, 0) + count
        for bucket, count in other.buckets.items():
            self.buckets[bucket] = self.buckets.get(bucket, 0) + count


class Period:
    """Only those that had a request have a tally."""

    def __init__(self) -> None:
        self.pools: dict[str, Tally] = {}
        self.routes: dict[RouteKey, Tally] = {}
        self.tenants: dict[str, Tally] = {}
        self.slot_time: dict[str, float] = {}  # by tenant

    def pool(self, label: str) -> Tally:
        tally = self.pools.get(label)
        return _made(self.pools, label, MAX_POOLS) if tally is None else tally

    def tenant(self, name: str) -> Tally:
        tally = self.tenants.get(name)
        return _made(self.tenants, name, MAX_TENANTS) if tally is None else tally

    def route(self, key: RouteKey) -> Tally:
        tally = self.routes.get(key)
        if tally is None:
            key = key if len(self.routes) < MAX_ROUTES else (OTHER, 0)
            tally = self.routes.setdefault(key, Tally())
        return tally


class Traffic:
    """Requests count in `current`, until `turn` makes it the `previous` period."""

    def __init__(self) -> None:
        self.current = Period()
        self.previous = Period()
        self.earlier = Period()  # the pools and routes of all periods but the current one
        self.by_route = False  # there are routes, or tenants with their own priorities
        self.mishaps: dict[Mishap, int] = {}  # refusals and errors, until they become events
        self.errors = 0
        self.refusals = 0

    def time(self, request: Request, route: Route | None, waited: float, first: float) -> None:
        """Its answer has begun."""
        period, bucket = self.current, bucket_of(first)
        period.pool(request.attempt.pool).time(waited, first, bucket)
        if self.by_route or request.tenant:
            period.route(key_of(request, route)).time(waited, first, bucket)
            if request.tenant:
                period.tenant(request.tenant).time(waited, first, bucket)

    def hold(self, tenant: str, seconds: float) -> None:
        """The tenant has had a slot for so long."""
        times = self.current.slot_time
        name = tenant if tenant in times or len(times) < MAX_TENANTS else OTHER
        times[name] = times.get(name, 0.0) + seconds

    def end(self, request: Request, route: Route | None, status: int, cause: str) -> None:
        period, pool = self.current, request.attempt.pool or request.pool
        if status >= 500 or cause:
            cause = self._note_mishap(request, route, pool, status, cause)
        period.pool(pool).end(cause)
        if self.by_route or request.tenant:
            period.route(key_of(request, route)).end(cause)
            if request.tenant:
                period.tenant(request.tenant).end(cause)

    def turn(self) -> None:
        for label, tally in self.current.pools.items():
            self.earlier.pool(label).add(tally)
        for key, tally in self.current.routes.items():
            self.earlier.route(key).add(tally)
        self.previous, self.current = self.current, Period()

    def _note_mishap(
        self, request: Request, route: Route | None, pool: str, status: int, cause: str
    ) -> str:
        """Return the cause of a refusal or an error, or nothing if it is neither."""
        if cause in causes.REJECTIONS:
            self.refusals += 1
        elif status >= 500 or cause in causes.FAILURES:
            cause = cause or causes.APP_ERROR
            self.errors += 1
        else:
            return ""
        key = (cause, route.label if route is not None else "", pool, request.tenant)
        if len(self.mishaps) >= MAX_MISHAPS and key not in self.mishaps:
            key = (cause, "", "", "")
        self.mishaps[key] = self.mishaps.get(key, 0) + 1
        return cause


def key_of(request: Request, route: Route | None) -> RouteKey:
    return NO_ROUTE if route is None else route.label, request.service_class.priority


def _made(tallies: dict[str, Tally], name: str, most: int) -> Tally:
    return tallies.setdefault(name if len(tallies) < most else OTHER, Tally())
