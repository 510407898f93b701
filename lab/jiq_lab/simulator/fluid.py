"""`parallel` with jobs that split without limit: the rates of a job's workers add up.

It is the live policy's order of service, the same KeyedQueue, with tasks made infinitely small.
"""

from random import Random
from typing import cast

from jiq_common.core.policies.parallel import Parallel
from jiq_common.core.policies.registry import check_policy
from jiq_common.core.structures.keyed_queue import Keyed, KeyedQueue
from jiq_common.core.timing import NEVER
from jiq_lab.simulator.classes import class_sampler
from jiq_lab.simulator.engine import Engine
from jiq_lab.simulator.measurements import Task
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.simulator.timers import Timer


class FluidJob(Keyed):
    def __init__(self, now: float, task: Task, keys: list[str]) -> None:
        self.keys = keys
        self.since = now
        self.task = task
        self.stint = 0.0  # work until it ends or is interrupted
        self.beyond = task.size  # work left after that
        self.updated = now
        self.workers: list[int] = []  # those that serve it now; the first keeps its timer
        self.rate = 0.0


class Fluid(Engine):
    def __init__(self, scenario: Scenario, jobs: int, warmup: int) -> None:
        super().__init__(scenario, jobs, warmup)
        policy = cast(Parallel, check_policy(scenario.policy))
        self._interruption_rate = policy.interruptions / self.workload.mean_size
        self._rng = Random(f"policy {scenario.seed}")
        self._sampler = class_sampler(scenario)
        self._queue: KeyedQueue[FluidJob] = KeyedQueue()
        self._keys = [str(worker) for worker in range(len(self.speeds))]
        self._timers = [Timer(worker) for worker in range(len(self.speeds))]
        self._work = [0.0] * len(self.speeds)
        self._serving: list[FluidJob | None] = [None] * len(self.speeds)

    def arrive(self, task: Task) -> None:
        keys = self._keys if self._sampler is None else [self._keys[w] for w in self._sampler()]
        self._enqueue(FluidJob(self.now, task, keys))
        for key in keys:
            self._reassign(int(key))

    def on_timer(self, timer: Timer) -> None:
        number = timer.number
        job = self._serving[number]
        if job is None or job.workers[0] != number:
            return
        if self._end_of_stint(job) > self.now:
            self.timers.set(timer, self._end_of_stint(job))
            return
        self._account(job)
        self._queue.remove(job)
        freed, job.workers, job.rate = job.workers, [], 0.0
        if job.beyond > 0:
            self._enqueue(job)
        else:
            self.measured.served(self.now, job.task)
        for worker in freed:
            self._serving[worker] = None
            self._reassign(worker)

    def jobs_at(self, worker: int) -> int:
        jobs = self._queue.by_key.get(self._keys[worker])
        return 0 if jobs is None else len(jobs)

    def work_done(self) -> list[float]:
        return self._work

    def _enqueue(self, job: FluidJob) -> None:
        rate = self._interruption_rate
        job.stint = min(job.beyond, self._rng.expovariate(rate) if rate else NEVER)
        job.beyond -= job.stint
        self._queue.add(job)

    def _reassign(self, worker: int) -> None:
        if self._serving[worker] is not None:
            return
        job = self._serving[worker] = self._queue.oldest([self._keys[worker]])
        if job is not None:
            self._account(job)
            job.workers.append(worker)
            job.rate += self.speeds[worker]
            self.timers.set(self._timers[job.workers[0]], self._end_of_stint(job))

    def _account(self, job: FluidJob) -> None:
        elapsed = self.now - job.updated
        if elapsed > 0:
            job.stint -= elapsed * job.rate
            job.updated = self.now
            for worker in job.workers if job.task.block >= 0 else []:
                self._work[worker] += elapsed * self.speeds[worker]

    def _end_of_stint(self, job: FluidJob) -> float:
        return job.updated + max(job.stint, 0.0) / job.rate
