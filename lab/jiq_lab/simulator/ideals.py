"""Two systems that no network allows, to compare with. They ignore dispatchers and delay."""

from collections import deque
from random import Random
from typing import cast

from jiq_common.core.structures.sampling import pick
from jiq_common.errors import UsageError
from jiq_lab.simulator.central_line import CentralLine
from jiq_lab.simulator.engine import Engine
from jiq_lab.simulator.measurements import Task
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.simulator.timers import Timer


class OmniscientJsq(Engine):
    """Each job joins the shortest queue of the instant."""

    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        super().__init__(scenario, jobs, warmup)
        if scenario.pool is not None:
            raise UsageError(f"{scenario.policy} knows no pools; use jsq or jiq-borrow with them")
        self.shortest = 0
        self._processors = [scenario.make_processor(speed, self.quantum) for speed in self.speeds]
        self._uniform = Random(f"policy {scenario.seed}").random
        self._timers = [Timer(worker) for worker in range(len(self.speeds))]
        self._work = [0.0] * len(self.speeds)
        self._lengths = [0] * len(self.speeds)
        self._by_length = [list(range(len(self.speeds)))]
        self._places = list(range(len(self.speeds)))  # of each worker in its list

    def arrive(self, task: Task) -> None:
        worker = pick(self._uniform, self._by_length[self.shortest])
        self._resize(worker, 1)
        task.sent = self.now
        if task.block >= 0:
            self._work[worker] += task.size
        self._processors[worker].add(self.now, task)
        self.timers.set(self._timers[worker], self._processors[worker].deadline)

    def on_timer(self, timer: Timer) -> None:
        number = timer.number
        for job in self._processors[number].finish_due(self.now):
            self.depart(cast(Task, job))
            self._resize(number, -1)
        self.timers.set(timer, self._processors[number].deadline)

    def depart(self, task: Task) -> None:
        self.measured.served(self.now, task)

    def jobs_at(self, worker: int) -> int:
        return self._lengths[worker]

    def work_done(self) -> list[float]:
        return self._work

    def _resize(self, worker: int, change: int) -> None:
        peers = self._by_length[self._lengths[worker]]
        last = peers.pop()
        if last != worker:
            self._places[last] = self._places[worker]
            peers[self._places[worker]] = last
        length = self._lengths[worker] = self._lengths[worker] + change
        if length == len(self._by_length):
            self._by_length.append([])
        self._places[worker] = len(self._by_length[length])
        self._by_length[length].append(worker)
        if length < self.shortest or not self._by_length[self.shortest]:
            self.shortest = length


class CentralQueue(OmniscientJsq):
    """Jobs wait in one line for the next free slot."""

    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        super().__init__(scenario, jobs, warmup)
        self._slots = scenario.central_slots()
        self._line: deque[Task] = deque()

    def arrive(self, task: Task) -> None:
        self._line.append(task)
        self._fill_slots()

    def on_timer(self, timer: Timer) -> None:
        super().on_timer(timer)
        self._fill_slots()

    def _fill_slots(self) -> None:
        while self._line and self.shortest < self._slots:
            super().arrive(self._line.popleft())


class CentralFairQueue(OmniscientJsq):
    """The central queue for a mix of classes."""

    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        super().__init__(scenario, jobs, warmup)
        self._slots = scenario.central_slots()
        self._line = CentralLine(scenario, self.classes, self.measured)

    def arrive(self, task: Task) -> None:
        self._line.add(task)
        self._fill_slots()
        self._line.shed(self.now, task)

    def depart(self, task: Task) -> None:
        super().depart(task)
        self._line.release(self.now, task)

    def on_timer(self, timer: Timer) -> None:
        super().on_timer(timer)
        self._fill_slots()

    def _fill_slots(self) -> None:
        while self.shortest < self._slots and (task := self._line.take(self.now)) is not None:
            super().arrive(task)
