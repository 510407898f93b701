"""Vet: a tenant's call must name one of its models and be metered. An alias becomes its model."""

from functools import partial

from jiq_common import causes
from jiq_common.api.endpoints import is_call
from jiq_dispatcher.bodies.parser import Findings
from jiq_dispatcher.bodies.prompts import Reading
from jiq_dispatcher.edits.checks import Terms, Verdict, resolve, vet
from jiq_dispatcher.edits.hide_usage import HideUsage
from jiq_dispatcher.inference.listing import refuse_model
from jiq_dispatcher.pipeline.edits import Edits
from jiq_dispatcher.pipeline.model import FindModel
from jiq_dispatcher.pipeline.ticket import VETTING, Stage, Ticket
from jiq_dispatcher.tenants.names import may_name


class Vet(Stage):
    def __init__(self, find_model: FindModel, edits: Edits, aliases: dict[str, str]) -> None:
        super().__init__(VETTING)
        self._find_model = find_model
        self._edits = edits
        self._aliases = aliases

    def run(self, ticket: Ticket) -> bool:
        found, head, caller = ticket.findings, ticket.exchange.head, ticket.caller
        name = (found.call.model if found is not None and found.call is not None else None) or ""
        model = self._aliases.get(name)
        if caller is None or not is_call(head):
            if model is None or head.method != b"POST" or not self._find_model.applies_to(ticket):
                return True
            then = partial(_on_resolved, ticket, model)
            return self._edits.change_request(ticket, partial(resolve, name, model), then)
        if name and self._find_model.applies_to(ticket):
            is_allowed = may_name(caller, name, self._aliases)
            terms = Terms(head.path, name, model, is_allowed, caller.models is None)
            then = partial(self._on_verdict, ticket, terms)
            return self._edits.change_request(ticket, partial(vet, terms), then, causes.NO_MODEL)
        ticket.reject(causes.NO_MODEL)
        return False

    def _on_verdict(self, ticket: Ticket, terms: Terms, verdict: Verdict) -> None:
        cause = verdict.cause
        if cause == causes.UNKNOWN_MODEL:
            refuse_model(ticket.exchange, cause, terms.name)
        elif verdict.why:
            ticket.exchange.refuse(cause, 403 if cause == causes.FORBIDDEN else 400, verdict.why)
        if cause:
            return ticket.reject(cause)
        ticket.most_tokens = verdict.most_tokens
        if verdict.answers > 1:
            self._edits.answer_of(ticket).meter.answers = verdict.answers
        if verdict.hides_usage:
            self._edits.answer_of(ticket).add(HideUsage())
        if terms.model is not None:
            _on_resolved(ticket, terms.model, True)


def _on_resolved(ticket: Ticket, model: str, is_resolved: bool) -> None:
    found = ticket.findings
    if is_resolved:
        assert found is not None and found.call is not None
        ticket.findings = Findings(found.fields, Reading(model, found.call.prompt))
