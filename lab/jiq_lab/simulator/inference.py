"""A cluster whose workers are inference servers, and whose requests have prompts."""

from collections.abc import Callable
from typing import cast

from jiq_common.core.capacity.learner import AUTO
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.model.request import Request
from jiq_common.core.timing import BEAT, NEVER
from jiq_common.core.worker.disciplines import Processor
from jiq_common.core.worker.generations import Generations
from jiq_common.core.worker.inference.server import Generation, InferenceServer
from jiq_common.core.worker.job import Job
from jiq_common.workload.prompts.turns import Turns
from jiq_lab.simulator.cluster import Cluster
from jiq_lab.simulator.measurements import Measurements, Task
from jiq_lab.simulator.network import FIRST_TOKEN
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.simulator.timers import Timer


class Generator(Processor):
    """Lets an inference server stand where a discipline does. A job's context is its generation."""

    def __init__(self, server: InferenceServer, on_first_token: Callable[[Task], None]) -> None:
        super().__init__(1.0)
        self.server = server
        self.busy_before = 0.0  # in the lead-in
        self.generations: Generations | None = None  # its sidecar's, if that learns the slots
        self.streams = True
        self._on_first_token = on_first_token

    def add(self, now: float, job: Job) -> None:
        self.server.add(now, cast(Generation, job.context))
        if self.generations is not None:
            self.generations.begin(now, job)
        self.deadline = min(self.deadline, self.server.deadline)

    def step(self) -> Job | None:
        server = self.server
        if server.finished:
            ended = server.finished.pop()
            task: Task | None = cast(Task, ended.context)
            if task is not None and task.request is not None:
                task.request.attempt.tokens = ended.tokens
            if self.generations is not None:
                self.generations.end(self.deadline, cast(Task, task), ended.tokens)
        else:
            task = None
            server.advance(self.deadline)
            for generation in server.started:
                self._on_first_token(cast(Task, generation.context))
                if self.generations is not None and self.streams:
                    self.generations.first_token(self.deadline, cast(Task, generation.context))
            server.started.clear()
        if not server.finished:
            self.deadline = server.deadline
        if task is not None:
            task.context = None  # they refer to each other, and the collector is off
        return task


class InferenceCluster(Cluster):
    """A study may set `on_request`, which sees each request before it is submitted."""

    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        self._turns = cast(Turns, scenario.trace)
        self._all_turns = self._turns.lead_in + self._turns.turns
        self._led_in_at = 0.0
        self._generators: list[Generator] = []
        self.first_tokens = Measurements(jobs)
        self.on_request: Callable[[Request, Generation], None] | None = None
        self._streams = True
        self._next_beat = 0.0 if scenario.slots == AUTO else NEVER
        self.prompt_tokens = 0
        self.cached_tokens = 0
        super().__init__(scenario, jobs, warmup + len(self._turns.lead_in))
        for generator, server in zip(self._generators, self._servers, strict=True):
            generator.generations = server.core.generations

    @property
    def servers(self) -> list[InferenceServer]:
        return [each.server for each in self._generators]

    @property
    def dispatchers(self) -> list[DispatcherCore]:
        return [each.core for each in self._dispatchers]

    def answer_whole(self) -> None:
        """No answer is streamed, so nobody but its server sees the first token."""
        self._streams = False
        for generator in self._generators:
            generator.streams = False

    def on_timer(self, timer: Timer) -> None:
        super().on_timer(timer)
        if self.now >= self._next_beat:  # a server that has requests brings us here at each step
            self._next_beat = self.now + BEAT
            self._learn()

    def _learn(self) -> None:
        for generator, server in zip(self._generators, self._servers, strict=True):
            if self._turns.server.gauges:
                reading = generator.server.gauges()
                if generator.generations is not None:
                    generator.generations.read(self.now, reading)
                for each in self._dispatchers:
                    each.core.backends.learned.read_gauges(self.now, server.name, reading)
            server.core.learn(self.now)
            self._settle_server(server)
        for dispatcher in self._dispatchers:
            dispatcher.core.learn(self.now)
            self._settle_dispatcher(dispatcher)

    def busy_shares(self) -> list[float]:
        """Of all after the lead-in. Requests that share a step cannot each be charged with it."""
        span = self.now - self._led_in_at or 1.0
        return [(each.server.busy_time - each.busy_before) / span for each in self._generators]

    def make_processor(self, worker: int) -> Processor:
        server = InferenceServer(self._turns.server, self.speeds[worker])
        self._generators.append(Generator(server, self._first_token))
        return self._generators[-1]

    def make_request(self, task: Task, dispatcher: int, label: str) -> Request:
        if self.arrived == len(self._turns.lead_in):
            self._led_in_at = self.now
            for each in self._generators:
                each.busy_before = each.server.busy_time
        turn = self._all_turns[self.arrived - 1]
        generation = task.context = Generation(turn.prompt, turn.tokens, task)
        request = super().make_request(task, dispatcher, label)
        request.prompt, request.generates = turn.prompt, True
        request.attempt.tokens = 0 if self._streams else turn.tokens
        if self.on_request is not None:
            self.on_request(request, generation)
        return request

    def _first_token(self, task: Task) -> None:
        self.first_tokens.served(self.now, task)
        if task.block >= 0:
            generation = cast(Generation, task.context)
            self.prompt_tokens += generation.prompt.size
            self.cached_tokens += generation.cached
        if self._streams:
            self.answer(FIRST_TOKEN, task)
