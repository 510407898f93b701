"""The means by which a stage changes a request's body, and reads and changes its answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jiq_common import causes
from jiq_common.http.body import Body
from jiq_dispatcher.bodies.jobs import Job, Outcome
from jiq_dispatcher.bodies.spool.budget import Spool
from jiq_dispatcher.bodies.spool.upload import Upload
from jiq_dispatcher.bodies.whole import WholeBodies, coding_of
from jiq_dispatcher.edits.answer import Answer
from jiq_dispatcher.edits.meter import BYTES_PER_TOKEN
from jiq_dispatcher.edits.request import Change, body_of, job_for, replace_body
from jiq_dispatcher.pipeline.read import SMALL_BODY
from jiq_dispatcher.pipeline.ticket import CLOSED, Ticket


class Edits:
    def __init__(self, spool: Spool, bodies: WholeBodies) -> None:
        self._spool = spool
        self._bodies = bodies

    def change_request(
        self, ticket: Ticket, change: Change, then: Callable[[Any], None], otherwise: str = ""
    ) -> bool:
        """Show `change` the body, if that is a JSON object, and give `then` what it returns.

        Any other body goes on as it is, unless `otherwise` is a cause for rejecting it. This
        returns what a stage's `run` would.
        """
        done = partial(self._on_outcome, ticket, then, otherwise)
        job = job_for(change, coding_of(ticket.exchange.head))
        task = self._bodies.work_on(ticket.exchange.body, job, done)
        if task is not None:  # else the ticket has gone on, and a later stage may have a task
            ticket.task = task
        return False

    async def read_request(self, ticket: Ticket, change: Change) -> Outcome:
        """Leave the request as it is."""
        exchange = ticket.exchange
        return await self._outcome(exchange.body, job_for(change, coding_of(exchange.head)))

    async def work(self, data: bytes, change: Change) -> Outcome:
        return await self._outcome(body_of(data), job_for(change))

    async def _outcome(self, body: Body | None, job: Job) -> Outcome:
        outcomes: list[Outcome] = []
        task = self._bodies.work_on(body, job, outcomes.append)
        if task is not None:
            await task
        return outcomes[0]

    def _on_outcome(
        self, ticket: Ticket, then: Callable[[Any], None], otherwise: str, outcome: Outcome
    ) -> None:
        ticket.task = None
        if outcome.result is None and otherwise:
            ticket.reject(otherwise)
        if outcome.result is not None and ticket.state != CLOSED:
            then(outcome.result)
            if outcome.body and ticket.state != CLOSED:
                self.replace(ticket, outcome.body, partial(ticket.reject, causes.BUFFER_FULL))
        ticket.resume()

    def replace(self, ticket: Ticket, body: bytes, on_no_room: Callable[[], None]) -> None:
        """Give a held request another body."""
        replace_body(ticket.exchange, body)
        if ticket.upload is not None:
            ticket.upload.close()
            ticket.upload = None
        if len(body) > SMALL_BODY:
            ticket.upload = Upload(self._spool, ticket.exchange, on_no_room)
            ticket.upload.start()

    def answer_of(self, ticket: Ticket) -> Answer:
        """From this call on, the ticket's answer is read."""
        if ticket.answer is None:
            ticket.answer = Answer(ticket.exchange, self._spool.memory)
        return ticket.answer

    def meter(self, ticket: Ticket) -> None:
        """Count the tokens of a request that runs a model."""
        answer, exchange = self.answer_of(ticket), ticket.exchange
        answer.is_generated = True
        call = ticket.findings.call if ticket.findings is not None else None
        if call is not None and call.prompt is not None:
            answer.meter.prompt_estimate = -(-call.prompt.size // BYTES_PER_TOKEN)
        if exchange.notes is not None:
            exchange.notes.usage = answer.usage
