"""Takes each request through the pipeline, and does what the core asks for after every event.

The order is gate, admit, the stages in `_stages_for`, wait, place and judge. Each has a file here.
None makes a task, a future or a timer for a request, unless it must hold that request.
"""

from collections.abc import Callable
from functools import partial
from time import monotonic

from jiq_common import causes
from jiq_common.control.poller import Poller
from jiq_common.control.security import Security
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.messages import Outbox
from jiq_common.core.model.request import Request
from jiq_common.core.timing import NEVER
from jiq_common.http.exchange import Exchange
from jiq_common.http.handler import Handler
from jiq_common.http.head import ResponseHead
from jiq_dispatcher.backends.hops import close_hop
from jiq_dispatcher.bodies.spool.budget import Spool
from jiq_dispatcher.bodies.whole import WholeBodies
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.inference.routing import Inference
from jiq_dispatcher.pipeline.admit import Admission
from jiq_dispatcher.pipeline.classify import Classify
from jiq_dispatcher.pipeline.edits import Edits
from jiq_dispatcher.pipeline.gate import Gate
from jiq_dispatcher.pipeline.judge import Judge
from jiq_dispatcher.pipeline.model import FindModel
from jiq_dispatcher.pipeline.move import Mover
from jiq_dispatcher.pipeline.parse import Parse
from jiq_dispatcher.pipeline.permit import Permit
from jiq_dispatcher.pipeline.place import Place
from jiq_dispatcher.pipeline.read import Read
from jiq_dispatcher.pipeline.spend import Spend
from jiq_dispatcher.pipeline.stick import Stick
from jiq_dispatcher.pipeline.tags import ListTags
from jiq_dispatcher.pipeline.ticket import PLACED, WAITING, Batch, Pipeline, Stage, Ticket
from jiq_dispatcher.pipeline.timer import CoreTimer
from jiq_dispatcher.pipeline.vet import Vet
from jiq_dispatcher.pipeline.wait import Wait
from jiq_dispatcher.routes.paths import AmbiguousPath
from jiq_dispatcher.sessions.marks import Marks
from jiq_dispatcher.stats.counters import Counters
from jiq_dispatcher.stats.pools import PoolReport
from jiq_dispatcher.tenants.names import as_seen_by


class Driver(Handler, Pipeline):
    """`endpoints` are the paths that the dispatcher serves itself, with no slot."""

    def __init__(self, core: DispatcherCore, settings: Settings, security: Security) -> None:
        self.core = core
        self.counters = Counters()
        self.spool = Spool()
        self.endpoints: dict[bytes, Handler] = {}
        self.send_all: Callable[[Outbox], None] = lambda outbox: None
        self.poller: Poller | None = None
        inference = Inference(core, security, self.settle) if settings.inference.api else None
        self.inference = inference
        self.pools = PoolReport(
            core, self.counters, inference.catalog.models if inference else None
        )
        self._timer = CoreTimer(core, self.settle, self._on_beat, self._wait_together)

        self._bodies = WholeBodies()
        self._edits = Edits(self.spool, self._bodies)
        self._find_model = FindModel(inference, core.pools, self._edits) if inference else None
        self._spend = Spend(core, self.settle)
        self.admission = Admission(self.counters, self._find_model, self._spend)
        self._gate = Gate(self.admission)
        self._read = Read(self.spool, core.pools)
        self._parse = Parse(self.admission, self._read, self._bodies, inference)
        self._classify = Classify(security)
        self._stick = Stick(Marks(security), self._edits, core.affinities)
        self._wait = Wait(core, self._timer)
        self._mover = mover = Mover(core, self.counters, self.spool, self._edits, self.on_end)
        self._place = Place(core, self.admission, mover, security)
        self._judge = Judge(core, self.counters, self.admission, self._wait, mover, inference)
        self.configure(settings)

    def _stages_for(self, settings: Settings) -> list[Stage]:
        """These come between admission and the wait. One that is not listed costs nothing."""
        stages: list[Stage] = [self._read]
        if settings.routes or self._find_model is not None:
            stages.append(self._parse)
        if settings.routes:
            stages.append(self._classify)
        if self._gate.keys is not None:
            stages.append(Permit(self._gate.keys))
        if self._find_model is not None:
            if settings.tenants is not None or settings.aliases:
                stages.append(Vet(self._find_model, self._edits, settings.aliases or {}))
            stages.append(self._find_model)
        if self.inference is not None:
            stages.append(ListTags(self.inference, self.admission))
        stages.append(self._stick)
        if self.core.budgets.limits:
            stages.append(self._spend)
        return stages

    def configure(self, settings: Settings) -> None:
        """Call this after a change of policy, too."""
        self.settings = settings
        self._gate.configure(settings)
        if settings.tenants is not None and settings.tenants.by_name is not self.core.tenants:
            self.core.set_tenants(monotonic(), settings.tenants.by_name)
        self._stages = self._stages_for(settings)
        self.admission.configure(settings, self.core.policy.name)
        self._read.configure(settings)
        self._stick.configure(settings)
        self._wait.configure(settings)
        self._mover.configure(settings)
        self._place.configure(settings)
        self._judge.configure(settings)
        self.watches_responses = self._judge.watches_responses or bool(self._stick.sources)
        self.pools.configure(settings.routes)
        if self.inference is not None:
            awaited = settings.routes if settings.core.wait_for_worker else ()
            aliases = settings.aliases or {}
            self.inference.awaited = frozenset([aliases.get(r.model, r.model) for r in awaited])

    def close(self) -> None:
        self._timer.close()
        self._bodies.close()
        if self.inference is not None:
            self.inference.close()
        self._close_forgotten()
        for worker in self.core.workers.values():
            close_hop(worker)

    @property
    def open_requests(self) -> int:
        return self.admission.open_requests

    # From the head to the wait

    def on_request(self, exchange: Exchange) -> None:
        ticket = Ticket(self, self._stages, exchange)
        if self.inference is not None and self.inference.asks_for_models(exchange):
            if self._gate.lets_in(ticket):
                self._list_models(self.inference, ticket)
        elif self.endpoints and (endpoint := self.endpoints.get(exchange.head.path)) is not None:
            if self._gate.lets_in(ticket):
                if exchange.notes is not None:  # its tasks are logged as the tenant's requests
                    exchange.notes.tenant = ""
                endpoint.on_request(exchange)
        elif self._gate.lets_through(ticket) and self.admission.admit(ticket):
            self.advance(ticket)

    def on_tasks(self, tasks: list[Exchange]) -> None:
        """Take a batch's tasks, which are read already, and which wait together."""
        batch = Batch()
        for task in tasks:
            ticket = Ticket(self, self._stages, task)
            if self._gate.lets_through(ticket) and self.admission.admit(ticket):
                ticket.batch = batch
                self.advance(ticket)
        batch.is_open = False
        self._wait_together(monotonic(), batch.tasks)

    def advance(self, ticket: Ticket) -> None:
        self._hear_peers()
        stages = ticket.stages
        while ticket.next_stage < len(stages):
            stage = stages[ticket.next_stage]
            ticket.next_stage += 1
            ticket.state = stage.state
            if not stage.run(ticket):
                return
        self._wait.submit(ticket)
        self.settle()

    def reject(self, ticket: Ticket, cause: str) -> None:
        self.admission.reject(ticket, cause)
        self.settle()

    def withdraw(self, ticket: Ticket) -> None:
        if ticket.state in (WAITING, PLACED):
            self.core.cancel(monotonic(), ticket)
        self.admission.close(ticket)
        self.settle()

    def _wait_together(self, now: float, requests: list[Request]) -> None:
        self._hear_peers()
        self._wait.submit_batch(now, requests)
        self.settle()

    def _list_models(self, inference: Inference, ticket: Ticket) -> None:
        routes, exchange, caller = self.admission.routes, ticket.exchange, ticket.caller
        try:
            route = routes.find(exchange) if routes is not None else None
        except AmbiguousPath:
            return self.admission.turn_away(exchange, causes.AMBIGUOUS_PATH)
        if self._gate.keys is not None:
            self._gate.keys.replace(exchange.head, caller, frozenset())
        own_fields, pools = exchange.head.fields, route.pools if route is not None else ()
        if route is not None and route.set_headers is not None:  # it may add the servers' key
            route.set_headers.apply(exchange, ticket.tenant)
        view = partial(as_seen_by, caller, self.settings.aliases or {})
        inference.list_models(exchange, pools, own_fields, view, self.admission.count_status)

    # From the core's decision to the end of the answer

    def settle(self) -> None:
        """Do what the core has asked for, after any event. What this calls may call it again."""
        core = self.core
        decided = core.decided
        while decided:
            ticket = decided.pop(0)
            assert isinstance(ticket, Ticket)
            self._place.on_decided(ticket)
        if core.budgets.decided:
            self._spend.resume_decided()
        while core.revoked:
            ticket = core.revoked.pop()
            assert isinstance(ticket, Ticket)
            ticket.exchange.abandon("the dispatcher's lease on its slot ran out")
        if core.outbox:
            outbox, sent = core.outbox, self.counters.sent
            for _, message in outbox:
                sent[type(message)] += 1
            self.send_all(outbox)
            outbox.clear()
        if (deadline := core.deadline) < self._timer.alarm:
            self._timer.set_alarm(deadline)
        poller = self.poller
        if poller is not None and not poller.is_listening and core.peers.are_awaited():
            poller.listen()

    def hold_table(self, held: bool) -> None:
        """The links write once in a turn of the loop, so the table's changes can wait for that."""
        due = self.core.table.due
        due.hold(held)
        if due.deadline < NEVER:
            self.core.wake(monotonic())
            self.settle()

    def _hear_peers(self) -> None:
        """Call this before an event that may choose a worker or pass on a slot."""
        if self.poller is not None:
            self.poller.poll()

    def on_response(self, ticket: Ticket, head: ResponseHead) -> None:
        head.fields = self._stick.mark(ticket, head.fields, head.has_session)
        if self._judge.on_response(ticket, head):
            self.settle()

    def on_trailers(self, ticket: Ticket, fields: bytes) -> bytes:
        return self._stick.mark(ticket, fields, False)

    def on_first_token(self, ticket: Ticket) -> None:
        self._judge.on_first_token(ticket)
        self.settle()

    def on_end(self, ticket: Ticket, ending: str) -> None:
        self._hear_peers()
        self._judge.on_end(ticket, ending)
        self.settle()

    def _on_beat(self) -> None:
        self._close_forgotten()
        self.pools.refresh()

    def _close_forgotten(self) -> None:
        while self.core.membership.forgotten:
            close_hop(self.core.membership.forgotten.pop())
