"""Wait: the core has the request, until it decides on a worker or a rejection."""

import logging
import sys
from time import monotonic

from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.model.request import Request
from jiq_common.core.timing import NEVER
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.pipeline.ticket import WAITING, Ticket
from jiq_dispatcher.pipeline.timer import CoreTimer

log = logging.getLogger(__name__)


class Wait:
    def __init__(self, core: DispatcherCore, timer: CoreTimer) -> None:
        self._core = core
        self._timer = timer
        self._faulty_policy = ""
        core.placing.on_policy_error = self._log_once

    def configure(self, settings: Settings) -> None:
        self._window = settings.batch_window
        self._max_batch_tasks = settings.max_batch_tasks

    def submit(self, ticket: Ticket) -> None:
        ticket.state = WAITING
        exchange = ticket.exchange
        if exchange.queued_at == NEVER:  # a stage has held it
            exchange.queued_at = monotonic()
        batch, ticket.batch = ticket.batch, None
        if batch is not None and batch.is_open:
            batch.tasks.append(ticket)
            return
        if exchange.notes is not None:
            ticket.fill_in(exchange.notes, pooled=True)
        if self._window and not ticket.slot_free:
            return self._timer.gather(ticket, self._window, self._max_batch_tasks)
        try:
            self._core.submit(exchange.queued_at, ticket)
        except Exception:
            self.survive_policy([ticket])

    def submit_batch(self, now: float, requests: list[Request]) -> None:
        try:
            self._core.submit_batch(now, requests)
        except Exception:
            self.survive_policy(requests)

    def survive_policy(self, requests: list[Request]) -> None:
        """A user's own policy has raised an error. The requests that it left undecided get 500."""
        self._log_once(sys.exc_info()[1])
        self._core.placing.fail_undecided(requests)

    def _log_once(self, error: BaseException | None) -> None:
        policy = self._core.policy
        if self._faulty_policy != policy.spec:
            self._faulty_policy = policy.spec
            log.error("the policy %s failed; such requests get 500", policy.name, exc_info=error)
