"""Dispatcher and worker state machines, joined by wires of constant delay."""

from random import Random
from typing import cast

from jiq_common.causes import OK, REFUSED
from jiq_common.core.capacity.learner import AUTO
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.messages import Message, Outbox, Probe
from jiq_common.core.model.request import Request
from jiq_common.core.model.settings import DispatcherSettings
from jiq_common.core.model.worker import Worker
from jiq_common.core.structures.subsets import DEFAULT_PEERS, choose_links, choose_peers
from jiq_common.core.timing import NEVER
from jiq_common.core.worker.core import REFUSED as TURNED_AWAY
from jiq_common.core.worker.core import START, WorkerCore, WorkerSettings
from jiq_common.core.worker.disciplines import Processor
from jiq_common.core.worker.job import Job
from jiq_common.workload.mix import TrafficClass
from jiq_lab.simulator.classes import ClassLabels, Entrance
from jiq_lab.simulator.engine import Counters, Engine
from jiq_lab.simulator.measurements import Task
from jiq_lab.simulator.network import (
    FIRST_TOKEN,
    REFUSAL,
    REQUEST,
    RESPONSE,
    TO_DISPATCHER,
    TO_WORKER,
    Dispatcher,
    Network,
    Packet,
    Server,
)
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.simulator.tenants import TenantGate
from jiq_lab.simulator.timers import Timer


class Cluster(Engine):
    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        super().__init__(scenario, jobs, warmup)
        self._messages = 0
        # Emptied after each event, so all workers share them, and they stay in the cache.
        self._outbox: Outbox = []
        self._released: list[Job] = []
        self._classes = ClassLabels(scenario)
        self._route = Random(f"route {scenario.seed}").random
        classes = self.classes or (TrafficClass(name=""),)
        self._entrances = [Entrance(scenario, each) for each in classes]
        rng = Random(f"policy {scenario.seed}")
        timeout = DispatcherSettings().probe_timeout + 4 * scenario.delay
        settings = DispatcherSettings(
            strict=scenario.strict,
            ordered=scenario.is_ordered(),
            queue_limit=scenario.queue_limit,
            queue_timeout=scenario.queue_timeout,
            probe_timeout=timeout,
            slow_start=0.0,
        )
        policy, plain = scenario.policy_spec(), scenario.no_sidecars
        self._dispatchers = [
            Dispatcher(n, DispatcherCore(f"d{n}", policy, settings, rng, plain, n + 1))
            for n in range(scenario.dispatchers)
        ]
        self._network = Network(0.0, self._dispatchers[0])  # links come up at once
        self._gate: TenantGate | None = None
        if scenario.tenants is not None:
            self._gate = TenantGate(self.measured)
            for dispatcher in self._dispatchers:
                dispatcher.core.set_tenants(0.0, scenario.tenants.by_name)
        self._servers = [self._make_server(n, timeout, rng) for n in range(len(self.speeds))]
        self._dispatchers_by_name = {each.name: each for each in self._dispatchers}
        self._servers_by_name = {server.name: server for server in self._servers}
        rule = self._dispatchers[0].core.policy.rule
        self.uses_tokens = rule.placement != "none" and not scenario.no_sidecars
        if scenario.no_sidecars:
            self._share_backends()
        else:
            self._connect()
        self._network = Network(float(scenario.delay), self._dispatchers[0])

    def arrive(self, task: Task) -> None:
        number = self._entrances[task.traffic_class].dispatcher(self._route())
        request = self.make_request(task, number, self._classes.draw())
        dispatcher = self._dispatchers[number]
        if self._gate is None:
            dispatcher.core.submit(self.now, request)
        else:
            self._gate.submit(self.now, dispatcher.core, request)
        self._settle_dispatcher(dispatcher)

    def arrive_together(self, tasks: list[Task]) -> None:
        number = self._entrances[0].dispatcher(self._route())
        label = self._classes.draw()
        requests = [self.make_request(task, number, label) for task in tasks]
        self._dispatchers[number].core.submit_batch(self.now, requests)
        self._settle_dispatcher(self._dispatchers[number])

    def jobs_at(self, worker: int) -> int:
        return self._servers[worker].core.jobs

    def work_done(self) -> list[float]:
        return [server.work for server in self._servers]

    def counters(self) -> Counters:
        empty = sum(each.core.iqueue.misses for each in self._dispatchers)
        energy = sum(server.core.power.energy(self.now) for server in self._servers)
        return Counters(self.now, self._messages, empty, energy)

    def on_timer(self, timer: Timer) -> None:
        if isinstance(timer, Dispatcher):
            if timer.core.deadline <= self.now:
                timer.core.wake(self.now)
            self._settle_dispatcher(timer)
            return
        server = cast(Server, timer)
        self._finish_due(server)
        if server.core.deadline <= self.now:
            server.core.wake(self.now)
        self._settle_server(server)

    def deliver(self, until: float) -> bool:
        network = self._network
        packet = network.first
        if packet.due > until or packet.due == NEVER:
            return False
        self.now = now = packet.due
        while packet.due <= now:
            target = packet.target
            if isinstance(target, Server):
                self._reach_server(target, packet)
            else:
                self._reach_dispatcher(target, packet)
            network.arrived(packet)
            packet = network.first
        return True

    def _reach_server(self, server: Server, packet: Packet) -> None:
        content = packet.content
        if isinstance(content, Probe):  # it changes nothing, so there is nothing to settle
            self._messages += 1
            load = server.core.answer(content)
            self._network.send(self.now, TO_DISPATCHER, packet.sender, server, load)
        elif packet.kind == REQUEST:
            self._admit(server, cast(Task, content))
        else:
            server.core.receive(self.now, packet.sender.name, cast(Message, content))
            self._settle_server(server)

    def _reach_dispatcher(self, dispatcher: Dispatcher, packet: Packet) -> None:
        core = dispatcher.core
        if packet.kind == TO_DISPATCHER:
            core.receive(self.now, packet.sender.name, cast(Message, packet.content))
        elif packet.kind == FIRST_TOKEN:
            core.first_token(self.now, cast(Request, packet.content))
        else:
            request = cast(Request, packet.content)
            cause = OK if packet.kind == RESPONSE else REFUSED
            if not core.finish(self.now, request, cause) and self._gate is not None:
                self._gate.release(self.now, core, request)
        self._settle_dispatcher(dispatcher)

    def _make_server(self, number: int, probe_timeout: float, rng: Random) -> Server:
        scenario = self.scenario
        settings = WorkerSettings(
            name=f"w{number}",
            labels=self._classes.labels_of(number),
            slots=scenario.most_slots() or 1,
            learns=scenario.slots == AUTO and not scenario.no_sidecars,
            strict=scenario.strict and not scenario.no_sidecars,
            power=scenario.power(),
            probe_timeout=probe_timeout,
        )
        core = WorkerCore(0.0, settings, 1, rng, self._outbox)
        core.released = self._released
        return Server(number, core, self.make_processor(number))

    def make_processor(self, worker: int) -> Processor:
        return self.scenario.make_processor(self.speeds[worker], self.quantum)

    def _share_backends(self) -> None:
        """The workers have no links, so they only serve."""
        names = list(self._dispatchers_by_name)
        for dispatcher in self._dispatchers:
            core = dispatcher.core
            core.backends.set_lease(NEVER)  # nothing fails here, and nobody sends beats
            for server in self._servers:
                labels = list(server.core.settings.labels)
                core.backends.add(0.0, server.name, "", labels, self.scenario.slots)
            core.backends.expect_peers(0.0, names)
        self._link_peers(0)
        while self.deliver(0.0):
            pass

    def _link_peers(self, limit: int) -> None:
        names = list(self._dispatchers_by_name)
        for dispatcher in self._dispatchers:
            for peer in choose_peers(dispatcher.name, names, limit):
                dispatcher.core.peer_joined(0.0, peer)
                self._dispatchers_by_name[peer].core.peer_joined(0.0, dispatcher.name)
        for dispatcher in self._dispatchers:
            self._settle_dispatcher(dispatcher)

    def _connect(self) -> None:
        names = list(self._dispatchers_by_name)
        self._link_peers(0 if self._dispatchers[0].core.budgets.limits else DEFAULT_PEERS)
        for server in self._servers:
            hello = server.core.hello()
            for name in choose_links(server.name, names, self.scenario.links):
                dispatcher = self._dispatchers_by_name[name]
                server.core.link_up(name)
                dispatcher.core.worker_joined(0.0, hello)
                self._settle_dispatcher(dispatcher)
            while self.deliver(0.0):
                pass

    def make_request(self, task: Task, dispatcher: int, label: str) -> Request:
        request = task.request = Request(task)
        request.pool = label
        if self.classes:
            entrance = self._entrances[task.traffic_class]
            request.service_class, request.tenant = entrance.service_class, entrance.tenant
        task.dispatcher = dispatcher
        return request

    def answer(self, kind: int, task: Task) -> None:
        """Tell the task's dispatcher. It knows where the request went, so no sender is named."""
        dispatcher = self._dispatchers[task.dispatcher]
        self._network.send(self.now, kind, dispatcher, dispatcher, task.request)

    def _settle_dispatcher(self, dispatcher: Dispatcher) -> None:
        core = dispatcher.core
        if self._gate is not None:
            self._gate.settle(self.now, core)
        if core.decided:
            self._forward_decided(dispatcher)
        if core.outbox:
            self._send_outbox(dispatcher)
        self.timers.set(dispatcher, core.deadline)

    def _forward_decided(self, dispatcher: Dispatcher) -> None:
        decided = dispatcher.core.decided
        for request in decided:
            task = cast(Task, request.context)
            attempt = request.attempt
            worker = attempt.worker
            if worker is None:
                task.request = None
                self.measured.turned_away(task, attempt.rejection)
                continue
            task.token = attempt.token
            if attempt.token:
                task.incarnation = worker.hello.incarnation
            task.origin = dispatcher.name
            task.sent = self.now
            self._network.send(self.now, REQUEST, self._server_of(worker), dispatcher, task)
        decided.clear()

    def _send_outbox(self, sender: Dispatcher) -> None:
        outbox = sender.core.outbox
        for link, message in outbox:
            server = self._servers_by_name.get(link)
            if server is not None:
                self._network.send(self.now, TO_WORKER, server, sender, message)
            else:
                peer = self._dispatchers_by_name[link]
                self._network.send(self.now, TO_DISPATCHER, peer, sender, message)
        self._messages += len(outbox)
        outbox.clear()

    def _server_of(self, worker: Worker) -> Server:
        if worker.context is None:
            worker.context = self._servers_by_name[worker.name]
        return cast(Server, worker.context)

    def _settle_server(self, server: Server) -> None:
        if self._released:
            for job in self._released:
                server.processor.add(self.now, job)
            self._released.clear()
        if self._outbox:
            for link, message in self._outbox:
                dispatcher = self._dispatchers_by_name[link]
                self._network.send(self.now, TO_DISPATCHER, dispatcher, server, message)
            self._messages += len(self._outbox)
            self._outbox.clear()
        deadline = server.processor.deadline
        if server.core.deadline < deadline:
            deadline = server.core.deadline
        self.timers.set(server, deadline)

    def _admit(self, server: Server, task: Task) -> None:
        if server.processor.deadline <= self.now:
            self._finish_due(server)
        admission = server.core.arrive(self.now, task)
        if admission == START:
            server.processor.add(self.now, task)
        elif admission == TURNED_AWAY:
            self.answer(REFUSAL, task)
        self._settle_server(server)

    def _finish_due(self, server: Server) -> None:
        while server.processor.deadline <= self.now:
            job = server.processor.step()
            if job is not None:
                task = cast(Task, job)
                self.measured.served(self.now, task)
                if task.block >= 0:
                    server.work += task.size
                self.answer(RESPONSE, task)
                task.request = None  # it refers back to the task, and the collector is off
                server.core.depart(self.now, task)
