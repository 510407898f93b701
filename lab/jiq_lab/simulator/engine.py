"""The event loop: arrivals, timers and the measured window. Subclasses model the system."""

from collections.abc import Callable
from typing import Final

from jiq_common.core.timing import NEVER
from jiq_common.workload.jobs import JobChunk, Workload
from jiq_common.workload.mix import parse_classes
from jiq_lab.simulator.measurements import BLOCKS, MAX_QUEUE_LENGTH, Batch, Measurements, Task
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.simulator.timers import Timer, Timers

MIN_COOL_DOWN: Final = 10_000
ARRIVALS_A_DAY: Final = 16  # of the calendar of timers


class Counters:
    """Running totals. The difference of two describes the time between them."""

    def __init__(self, now: float, messages: int, empty: int, energy: float) -> None:
        self.time = now
        self.messages = messages
        self.empty = empty
        self.energy = energy


class Engine:
    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        self.scenario = scenario
        self.speeds = scenario.worker_speeds()
        self.workload: Workload = scenario.workload()
        self.quantum = float(scenario.quantum or self.workload.mean_size / 10)
        self.classes = parse_classes(scenario.classes)
        self.measured = Measurements(jobs, len(self.classes))
        self.uses_tokens = False
        self.opening = self.closing = Counters(0.0, 0, 0, 0.0)
        self.now = 0.0
        self._jobs = jobs
        self._warmup = warmup
        self.arrived = 0
        self.timers = Timers(ARRIVALS_A_DAY / self.workload.rate)

    def arrive(self, task: Task) -> None:
        raise NotImplementedError

    def arrive_together(self, tasks: list[Task]) -> None:
        for task in tasks:
            self.arrive(task)

    def on_timer(self, timer: Timer) -> None:
        """The deadline may have moved since it was set; set it again if so."""
        raise NotImplementedError

    def jobs_at(self, worker: int) -> int:
        raise NotImplementedError

    def work_done(self) -> list[float]:
        """Each worker's share of the measured jobs, in seconds at speed 1."""
        raise NotImplementedError

    def counters(self) -> Counters:
        return Counters(self.now, 0, 0, self.scenario.watts * len(self.speeds) * self.now)

    def deliver(self, until: float) -> bool:
        """Deliver the messages of the next instant, if that comes by then; False if not."""
        return False

    def run(self, on_progress: Callable[[float, float], None] | None) -> None:
        # Traffic goes on after the measured jobs, or the last of them would have it too easy.
        measured_end = self._warmup + self._jobs
        last = measured_end + max(self._jobs, MIN_COOL_DOWN)
        for chunk in self.workload.chunks(self.scenario.seed):
            self._feed(chunk)
            if on_progress is not None:
                on_progress(min(self.arrived, measured_end), measured_end)
            if not self.measured.outstanding or self.arrived >= last:
                break
        if self.measured.outstanding:
            self._advance(NEVER)

    def _feed(self, chunk: JobChunk) -> None:
        sizes, estimates, batches = chunk.sizes, chunk.estimates, chunk.batches
        classes = chunk.classes
        first = 0
        for position, time in enumerate(chunk.times):
            self._advance(time)
            if not self.measured.outstanding:
                return
            self.now = time
            if batches is None:
                task = self._next_task(sizes[position], estimates[position])
                if classes is not None:
                    task.traffic_class = classes[position]
                self.arrive(task)
                continue
            count = batches[position]
            tasks = [self._next_task(sizes[i], estimates[i]) for i in range(first, first + count)]
            first += count
            batch = Batch(count, tasks[0].block >= 0)
            for task in tasks:
                task.batch = batch
            self.arrive_together(tasks)

    def _next_task(self, size: float, estimate: float) -> Task:
        number = self.arrived - self._warmup
        self.arrived += 1
        if not 0 <= number < self._jobs:
            return Task(self.now, size, estimate, -1)
        if number == 0:
            self.opening = self.counters()
        if number == self._jobs - 1:
            self.closing = self.counters()
        length = self.jobs_at(number % len(self.speeds))
        self.measured.queue_lengths[min(length, MAX_QUEUE_LENGTH)].count += 1
        return Task(self.now, size, estimate, number * BLOCKS // self._jobs)

    def _advance(self, until: float) -> None:
        timers = self.timers
        while self.measured.outstanding:
            due = timers.next_due
            if self.deliver(due if due < until else until):
                continue
            if due > until or due == NEVER:
                return
            if due > self.now:
                self.now = due
            self.on_timer(timers.pop())
