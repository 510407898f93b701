"""Spend: the tenant's budgets are charged, and the request waits while its max-slots are taken."""

from collections.abc import Callable
from time import monotonic

from jiq_common import causes
from jiq_common.core.budgets.reservation import Reservation
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.http.answers import answer_for
from jiq_dispatcher.pipeline.rate_headers import limit_fields, retry_fields
from jiq_dispatcher.pipeline.ticket import CLOSED, SPENDING, Stage, Ticket


class Spend(Stage):
    """Every ticket that gets a reservation must come back to `release`."""

    def __init__(self, core: DispatcherCore, settle: Callable[[], None]) -> None:
        super().__init__(SPENDING)
        self._core = core
        self._budgets = core.budgets
        self._settle = settle
        self._is_resuming = False

    def run(self, ticket: Ticket) -> bool:
        limits = self._budgets.limits.get(ticket.tenant) if ticket.caller is not None else None
        if limits is None:
            return True
        now, answer = monotonic(), ticket.answer
        tokens = 0.0
        if answer is not None and ticket.model:
            tokens = limits.estimate(answer.prompt_estimate, ticket.most_tokens)
        reservation = ticket.reservation = Reservation(limits, tokens, not ticket.slot_free, ticket)
        self._core.limit_wait(now, ticket, reservation)
        if not self._budgets.admit(now, reservation):
            self._settle()
            return False
        return self._answer(now, ticket, reservation)

    def resume_decided(self) -> None:
        """Resuming one may end it and so decide another, which this same loop then takes."""
        if self._is_resuming:
            return
        self._is_resuming = True
        try:
            while self._budgets.decided:
                reservation = self._budgets.decided.popleft()
                ticket = reservation.context
                assert isinstance(ticket, Ticket)
                if ticket.state != CLOSED and self._answer(monotonic(), ticket, reservation):
                    ticket.resume()
        finally:
            self._is_resuming = False

    def _answer(self, now: float, ticket: Ticket, reservation: Reservation) -> bool:
        """True if the request may go on."""
        exchange = ticket.exchange
        exchange.response_fields += limit_fields(now, reservation.limits, exchange.head)
        if not reservation.cause:
            return True
        status, text = answer_for(reservation.cause)
        exchange.response_fields += retry_fields(reservation.retry_after, exchange.head)
        exchange.refuse(reservation.cause, status, text)
        ticket.reject(reservation.cause)
        return False

    def release(self, ticket: Ticket, reservation: Reservation) -> None:
        ticket.reservation = reservation.context = None
        answer, prompt, completion = ticket.answer, 0, 0
        if answer is not None and answer.is_on_its_own:  # its usage will come too late
            prompt = int(reservation.tokens)
        elif answer is not None:
            prompt, completion = answer.usage.prompt_tokens, answer.usage.completion_tokens
            was_left = ticket.exchange.cause in (causes.CLIENT_LEFT, causes.DEADLINE)
            if was_left and ticket.hop is not None:  # its server has begun to read it
                prompt = prompt or answer.prompt_estimate
        self._budgets.release(monotonic(), reservation, prompt, completion)
