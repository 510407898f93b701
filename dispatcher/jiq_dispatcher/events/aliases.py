"""Tells of an alias whose model no server lists, before a client finds out."""

import logging

from jiq_dispatcher.events.log import EventLog
from jiq_dispatcher.pipeline.driver import Driver

log = logging.getLogger(__name__)

MAX_TOLD = 16  # at one look


class AliasEvents:
    def __init__(self, events: EventLog) -> None:
        self._events = events
        self._told: set[tuple[str, str]] = set()

    def look(self, now: float, driver: Driver) -> None:
        """Nothing is said while servers are starting, or of a model that a route waits for."""
        inference, aliases = driver.inference, driver.settings.aliases or {}
        if inference is None:
            return
        catalog = inference.catalog
        if not catalog.models(now) or catalog.awaits_a_server(now):
            return
        unserved = {
            (alias, model)
            for alias, model in aliases.items()
            if not catalog.find(now, model) and model not in inference.awaited
        }
        self._told &= unserved
        for alias, model in sorted(unserved - self._told)[:MAX_TOLD]:
            self._told.add((alias, model))
            reason = f"no server lists {model}"
            self._events.add("alias_unserved", alias, reason)
            log.warning("the alias %s gets 404, since %s; mend it, or start one", alias, reason)
