"""What `--api openai` adds to a request's way through the driver."""

import json
from bisect import bisect_left
from functools import lru_cache
from time import monotonic
from typing import Final
from urllib.parse import unquote

from jiq_common.api.calls import JSON, MODELS_PATH, model_entry, word_errors
from jiq_common.api.labels import is_model_name, pool_of
from jiq_common.core.dispatching.request import NO_WORKER, Request
from jiq_common.core.dispatching.roster import Roster
from jiq_common.net.control.secret import derive_key
from jiq_common.net.control.security import Security
from jiq_common.net.http.exchange import Exchange
from jiq_dispatcher.endings import NO_MODEL, UNKNOWN_MODEL, reject
from jiq_dispatcher.inference.catalog import Catalog
from jiq_dispatcher.inference.prompts import Reading
from jiq_dispatcher.tally import BOUNDS, Histogram

MAX_TIMED_MODELS: Final = 64
MAX_EXPECTED: Final = 64
OTHER: Final = "(other)"
_BELOW: Final = MODELS_PATH + b"/"


class Inference:
    def __init__(self, roster: Roster, security: Security) -> None:
        self.catalog = Catalog(roster)
        self._times: dict[str, Histogram] = {}
        self._expected: set[str] = set()
        self._security = security
        self.awaited: frozenset[str] = frozenset()  # models to wait for, though none lists them

    def answers(self, exchange: Exchange) -> bool:
        """See a request first, and answer it if it asks for the models."""
        word_errors(exchange)
        head = exchange.head
        if head.method not in (b"GET", b"HEAD") or not (head.path + b"/").startswith(_BELOW):
            return False
        models = self.catalog.models(monotonic())
        name = unquote(head.path[len(_BELOW) :].decode(errors="replace"))
        if not name:
            listing = {"object": "list", "data": list(map(model_entry, sorted(models)))}
            exchange.respond(200, json.dumps(listing).encode(), b"", JSON)
        elif name in models:
            exchange.respond(200, json.dumps(model_entry(name)).encode(), b"", JSON)
        else:
            reject(exchange, UNKNOWN_MODEL, model=name)
        return True

    def prompt_key(self) -> bytes:
        return _prompt_key(self._security.secret)

    def classify(self, request: Request, reading: Reading) -> str:
        """Narrow the route's pool to the model's workers. Returns why not, if that fails."""
        model, models = reading.model, self.catalog.models(monotonic())
        if model:
            known = model in models or model in self.awaited
            if not known and (rejection := self._expect(model, models)):
                return rejection
            request.pool = pool_of(model, request.pool)
            if request.fallback is not None:
                request.fallback = pool_of(model, request.fallback)
        elif not self.catalog.is_one_pool(request.pool):
            return NO_MODEL
        if not (request.slot_free or request.spills):
            request.prompt = reading.prompt
        return ""

    def _expect(self, model: str, models: frozenset[str]) -> str:
        """While no server has listed any model, this one may be about to come."""
        if models or not is_model_name(model):
            return UNKNOWN_MODEL
        if len(self._expected) < MAX_EXPECTED:  # each becomes a pool, which the core remembers
            self._expected.add(model)
        return "" if model in self._expected else NO_WORKER

    def time_first_token(self, model: str, took: float) -> None:
        times = self._times_of(model)
        times.counts[bisect_left(BOUNDS, took)] += 1
        times.sum += took

    def first_tokens(self) -> dict[str, Histogram]:
        """For the models known now, of which those past a limit count as one."""
        models = self.catalog.models(monotonic())
        self._times = {
            name: t for name, t in self._times.items() if name in models or name == OTHER
        }
        for model in sorted(models):
            self._times_of(model)
        return self._times

    def _times_of(self, model: str) -> Histogram:
        if model not in self._times and len(self._times) >= MAX_TIMED_MODELS:
            model = OTHER
        if model not in self._times:
            self._times[model] = Histogram()
        return self._times[model]


@lru_cache(maxsize=2)
def _prompt_key(secret: bytes | None) -> bytes:
    return derive_key(secret or b"", "prompt")
