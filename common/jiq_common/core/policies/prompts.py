"""`jiq-borrow` for requests that have a prompt. Other requests pass through unchanged.

While a worker has room, the rule in prefixes/rule.py chooses. A request whose warm worker is full
may wait for that worker alone. It does so in the ordinary queue, so rank and limits hold as usual.
"""

from typing import Final

from jiq_common.core.model.pools import Pool
from jiq_common.core.model.prompt import Prompt
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.core.policies.borrow import JiqBorrow
from jiq_common.core.policies.spec import Options
from jiq_common.core.prefixes.rule import Quote
from jiq_common.core.scheduling.wants import ask_interval
from jiq_common.core.structures.running import RunningMean

WAITS_REMEMBERED: Final = 20
SOONEST_LOOK: Final = 0.005
LARGE_BATCH: Final = 16  # slots
OVERFILL: Final = 2  # times its slots


class PromptAware(JiqBorrow):
    def configure(self, options: Options) -> None:
        super().configure(options)
        self.shares_prefixes = True
        self._placer = self._parts.placer
        self._prefixes = self._parts.prefixes
        self._queue = self._parts.queue
        self._waits: dict[str, RunningMean] = {}  # for a slot, by pool

    def place(self, now: float, request: Request, pool: Pool) -> None:
        prompt = request.prompt
        if prompt is None or not pool.awake or pool.degraded:
            super().place(now, request, pool)
        else:
            self._place_prompt(now, request, prompt, pool)

    def _place_prompt(self, now: float, request: Request, prompt: Prompt, pool: Pool) -> None:
        quote = Quote(self._prefixes, prompt)
        ranked = self._placer.ranked(now, request, quote, pool.awake)
        if len(ranked) < len(pool.awake) and self._overfills(now, request, quote, pool):
            return
        best = ranked[0] if ranked and not self._scheduler.others_wait(now, pool) else None
        if self._prefers_warm(request, quote, pool, best):
            self._wait(now, request, self._pools.for_request(request))
        elif best is None:
            self._wait(now, request, pool)
        elif self._gathers(quote, pool, best):
            super().place(now, request, pool)
        else:
            self._usual_wait(request).add(request.attempt.waited)
            self._patience_for(now, request).found_slot()
            self._placer.propose(now, request, quote, best, 0)

    def _overfills(self, now: float, request: Request, quote: Quote, pool: Pool) -> bool:
        """Send it to the best server though that is full, if holding it back would gain nothing.

        With no ranks there is no order to keep, and a large batch soon has a slot. Whichever slot
        came free first would cost more, in prompts that are read again or behind others.
        """
        if not (pool.learns and self.may_crowd(pool)) or self._has_rank(request):
            return False
        worker = self._placer.cheapest(quote, pool.awake)
        is_short = worker.limit <= self._placer.load(worker) < OVERFILL * worker.limit
        if not (is_short and worker.learns and worker.limit >= LARGE_BATCH):
            return False
        keys = worker.token_keys()
        peers_first = self._parts.wants.first(now, keys, ask_interval(pool), 0.0)
        if peers_first is not None or self._queue.waits_under(keys):
            return False  # they get no slot while newcomers keep the server past its limit
        request.attempt.crowded = True
        self._send_anyway(now, request, worker)
        return True

    def _gathers(self, quote: Quote, pool: Pool, best: Worker) -> bool:
        """Where workers can sleep, new work is left to the tokens, which keep few of them busy."""
        return pool.has_sleepers and 2 * self._placer.uncached(quote, best) > quote.prompt.size

    def _measure(self, now: float, request: Request, pool: Pool) -> None:
        """A prompt that may wait no longer needs no probes, since the rule knows the loads."""
        if request.prompt is None or not (request.attempt.crowded and self.may_crowd(pool)):
            super()._measure(now, request, pool)
            return
        worker = self._placer.cheapest(Quote(self._prefixes, request.prompt), pool.awake)
        self._send_anyway(now, request, worker)

    def _send_anyway(self, now: float, request: Request, worker: Worker) -> None:
        self._usual_wait(request).add(request.attempt.waited)
        self._attempts.assign(now, request, worker, "prefix")

    # Waiting for a warm worker

    def _prefers_warm(
        self, request: Request, quote: Quote, pool: Pool, best: Worker | None
    ) -> bool:
        """Tie the request to the warmest worker, if that saves more than the wait for its slot.

        Reading a prompt holds up every request at its worker, so the saving counts once a slot.
        """
        if _has_waited_for_warm(request) or request.attempt.repeats:  # a move is not delayed
            return False
        placer = self._placer
        lengths = [placer.uncached(quote, worker) for worker in pool.awake]
        least = min(lengths)
        saving = (max(lengths) if best is None else placer.uncached(quote, best)) - least
        if saving <= 0:
            return False
        warm = placer.cheapest(quote, [w for n, w in enumerate(pool.awake) if lengths[n] == least])
        if best is not None and placer.cost(quote, warm) >= placer.cost(quote, best):
            return False
        service_time = pool.loads.service_time.mean
        gain = self._prefixes.time_to_read(saving) * warm.limit
        if gain * warm.limit <= service_time:
            return False
        wait = request.attempt.waiting()
        wait.warm, wait.warm_patience = warm, min(gain, service_time)
        # All peers are then told of our wants. Any of them may get that worker's next token.
        self._queue.ranked = True
        return True

    def limit(self, now: float, request: Request, pool: Pool) -> float:
        limit, attempt = super().limit(now, request, pool), request.attempt
        wait = attempt.waiting()
        if wait.warm is None or wait.warm_patience is None:
            return limit
        # Where all must wait, it loses nothing until it has waited longer than the others.
        usual = self._usual_wait(request).mean
        others = self._queue.first(now, [attempt.pool])
        if others is not None:  # the mean lags while the queue grows
            usual = max(usual, now - others.head().attempt.arrived)
        due = min(attempt.arrived + usual, now) + wait.warm_patience
        # That moves with the time, so a tiny patience would have us look again without rest.
        return min(limit, due if due <= now else max(due, now + SOONEST_LOOK))

    def give_up(self, now: float, request: Request, pool: Pool) -> bool:
        wait = request.attempt.waiting()
        if wait.warm is not None:
            wait.warm = None
            pool = self._pools.for_request(request)
            if super().limit(now, request, pool) > now:
                self.place(now, request, pool)
                return True
        return super().give_up(now, request, pool)

    def diverts(self, now: float, request: Request, worker: Worker) -> bool:
        """While the request waited, an earlier turn of its conversation may have found a worker."""
        if request.prompt is None or _has_waited_for_warm(request):
            return False
        pool = self._pools.for_request(request)
        if not pool.awake:
            return False
        if not self._prefers_warm(request, Quote(self._prefixes, request.prompt), pool, worker):
            return False
        self._queue.remove(now, request)
        self._wait(now, request, self._pools.for_request(request))
        return True

    def on_dequeued(self, now: float, request: Request, pool: Pool) -> None:
        super().on_dequeued(now, request, pool)
        if request.prompt is not None:
            self._usual_wait(request).add(request.attempt.waited)

    def _usual_wait(self, request: Request) -> RunningMean:
        pool = request.attempt.pool
        if pool not in self._waits:
            self._waits[pool] = RunningMean(WAITS_REMEMBERED)
        return self._waits[pool]


def _has_waited_for_warm(request: Request) -> bool:
    wait = request.attempt.wait
    return wait is not None and wait.warm_patience is not None
