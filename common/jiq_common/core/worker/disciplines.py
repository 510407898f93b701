"""How a worker shares its time among jobs.

The driver calls finish_due() before add() or remove() and whenever `deadline` comes. Work is
accounted from the deadlines, not from when the driver woke, so late timers do not add up.
"""

from collections import deque
from heapq import heapify, heappop, heappush
from typing import Final

from jiq_common.core.timing import NEVER
from jiq_common.core.worker.job import Job
from jiq_common.errors import UsageError, unknown_name
from jiq_common.options.shape import ONE_CORE, Shape

DISCIPLINES: Final = ("ps", "fifo", "rr", "srpt", "spt")


class Processor:
    def __init__(self, speed: float) -> None:
        self.deadline = NEVER
        self._speed = speed

    def add(self, now: float, job: Job) -> None:
        raise NotImplementedError

    def remove(self, now: float, job: Job) -> None:
        """Drop an unfinished job."""
        raise NotImplementedError

    def step(self) -> Job | None:
        """Do what is due at `deadline`, and return the job that this finishes, if any."""
        raise NotImplementedError

    def next_to_end(self) -> Job | None:
        """The job that `step` will return, if that is known without work."""
        return None

    def finish_due(self, now: float) -> list[Job]:
        finished: list[Job] = []
        while self.deadline <= now:
            job = self.step()
            if job is not None:
                finished.append(job)
        return finished


class ProcessorSharing(Processor):
    """All jobs progress alike, so one virtual clock of work per job orders their ends."""

    def __init__(self, speed: float, shape: Shape) -> None:
        super().__init__(speed)
        self._shape = shape
        self._stretch = 1.0
        self._ends: list[tuple[float, int, Job]] = []
        self._virtual = 0.0
        self._updated = 0.0
        self._added = 0

    def add(self, now: float, job: Job) -> None:
        self._advance(now)
        self._added += 1
        heappush(self._ends, (self._virtual + job.size, self._added, job))
        self._plan()

    def remove(self, now: float, job: Job) -> None:
        self._advance(now)
        self._ends = _without(self._ends, job)
        self._plan()

    def step(self) -> Job | None:
        self._virtual, _, job = heappop(self._ends)
        self._updated = self.deadline
        self._plan()
        return job

    def next_to_end(self) -> Job | None:
        return self._ends[0][2] if self._ends else None

    def _advance(self, now: float) -> None:
        if self._ends:
            self._virtual += (now - self._updated) * self._speed / self._stretch
        else:
            self._virtual = 0.0
        self._updated = now

    def _plan(self) -> None:
        if self._ends:
            left = max(self._ends[0][0] - self._virtual, 0.0)
            self._stretch = self._shape.stretch(len(self._ends))
            self.deadline = self._updated + left * self._stretch / self._speed
        else:
            self.deadline = NEVER


class OneAtATime(Processor):
    """FIFO on one core needs no heap, and its jobs are their own queue, which is quicker."""

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self._running: Job | None = None
        self._last: Job | None = None

    def add(self, now: float, job: Job) -> None:
        if self._last is None:
            self._run(now, job)
        else:
            self._last.behind = job
        self._last = job

    def remove(self, now: float, job: Job) -> None:
        if job is self._running:
            self._run_next(now, job)
            return
        ahead = self._running
        while ahead is not None and ahead.behind is not job:
            ahead = ahead.behind
        if ahead is not None:
            ahead.behind, job.behind = job.behind, None
            if job is self._last:
                self._last = ahead

    def step(self) -> Job | None:
        job = self._running
        if job is not None:
            self._run_next(self.deadline, job)
        return job

    def next_to_end(self) -> Job | None:
        return self._running

    def _run_next(self, now: float, ended: Job) -> None:
        following, ended.behind = ended.behind, None
        if following is not None:
            self._run(now, following)
        else:
            self._running = self._last = None
            self.deadline = NEVER

    def _run(self, now: float, job: Job) -> None:
        self._running = job
        self.deadline = now + (job.size - job.served) / self._speed


class RoundRobin(Processor):
    """Jobs take turns of one quantum on the cores. With an endless quantum this is FIFO."""

    def __init__(self, speed: float, cores: int, quantum: float) -> None:
        super().__init__(speed)
        self._cores = cores
        self._quantum = quantum
        self._running: list[tuple[float, int, Job]] = []  # by the end of the turn
        self._waiting: deque[Job] = deque()
        self._turns = 0

    def add(self, now: float, job: Job) -> None:
        if len(self._running) < self._cores:
            self._run(now, job)
        else:
            self._waiting.append(job)

    def remove(self, now: float, job: Job) -> None:
        if job in self._waiting:
            self._waiting.remove(job)
        else:
            self._running = _without(self._running, job)
            self._run_next(now)

    def step(self) -> Job | None:
        now, _, job = heappop(self._running)
        unfinished = job.size - job.served > self._quantum * self._speed
        if unfinished:
            job.served += self._quantum * self._speed
            self._waiting.append(job)
        self._run_next(now)
        return None if unfinished else job

    def _run_next(self, now: float) -> None:
        if self._waiting and len(self._running) < self._cores:
            self._run(now, self._waiting.popleft())
        else:
            self.deadline = self._running[0][0] if self._running else NEVER

    def _run(self, now: float, job: Job) -> None:
        turn = min((job.size - job.served) / self._speed, self._quantum)
        self._turns += 1
        heappush(self._running, (now + turn, self._turns, job))
        self.deadline = self._running[0][0]


class SmallestFirst(Processor):
    """Preemptive, by estimated remaining size (SRPT) or estimated total size (SPT).

    With `guard`, a job that outruns its estimate has the estimate doubled. It then sinks behind
    honest jobs of the size that it has proved to have, and cannot block the worker.
    """

    def __init__(self, speed: float, cores: int, by_remaining: bool, guard: bool) -> None:
        super().__init__(speed)
        self._cores = cores
        self._by_remaining = by_remaining
        self._guard = guard
        self._running: list[Job] = []
        self._first_to_stop = 0  # a place in _running
        self._started = 0.0
        self._waiting: list[tuple[float, int, Job]] = []
        self._added = 0

    def add(self, now: float, job: Job) -> None:
        if self._guard:
            job.estimate = max(job.estimate, 1e-6)  # zero would never double
        self._preempt(now)
        self._enqueue(job)
        self._run_next(now)

    def remove(self, now: float, job: Job) -> None:
        self._preempt(now)
        self._waiting = _without(self._waiting, job)
        self._run_next(now)

    def step(self) -> Job | None:
        now, job = self.deadline, self._running.pop(self._first_to_stop)
        self._preempt(now)
        unfinished = self._stop(job) < job.size
        if unfinished:
            job.served = job.estimate
            job.estimate *= 2
            self._enqueue(job)
        self._run_next(now)
        return None if unfinished else job

    def _stop(self, job: Job) -> float:
        return min(job.size, job.estimate) if self._guard else job.size

    def _preempt(self, now: float) -> None:
        while self._running:
            job = self._running.pop()
            job.served += (now - self._started) * self._speed
            # Ahead of its equals, or jobs of one size would keep displacing each other.
            heappush(self._waiting, (self._rank(job), -self._count(), job))

    def _enqueue(self, job: Job) -> None:
        heappush(self._waiting, (self._rank(job), self._count(), job))

    def _count(self) -> int:
        self._added += 1
        return self._added

    def _rank(self, job: Job) -> float:
        return job.estimate - job.served if self._by_remaining else job.estimate

    def _run_next(self, now: float) -> None:
        self._started = now
        self.deadline = NEVER
        while self._waiting and len(self._running) < self._cores:
            job = heappop(self._waiting)[2]
            stops = now + max(self._stop(job) - job.served, 0.0) / self._speed
            if stops < self.deadline:
                self.deadline = stops
                self._first_to_stop = len(self._running)
            self._running.append(job)


def _without(heap: list[tuple[float, int, Job]], job: Job) -> list[tuple[float, int, Job]]:
    rest = [entry for entry in heap if entry[2] is not job]
    heapify(rest)
    return rest


def make_processor(
    discipline: str,
    speed: float = 1.0,
    quantum: float = 0.01,
    guard: bool = False,
    shape: Shape = ONE_CORE,
) -> Processor:
    if not 0 < speed < NEVER:
        raise UsageError(f"speed must be above 0, not {speed:g}")
    if discipline not in DISCIPLINES:
        raise unknown_name("discipline", discipline, DISCIPLINES)
    if discipline == "ps":
        return ProcessorSharing(speed, shape)
    if shape.slowdown:
        raise UsageError(
            f"a worker with --slowdown serves all of its requests at once, not by {discipline}; "
            "choose --discipline ps"
        )
    if discipline == "fifo":
        return OneAtATime(speed) if shape.cores == 1 else RoundRobin(speed, shape.cores, NEVER)
    if discipline == "rr":
        if not quantum >= 1e-6:
            raise UsageError(f"the quantum must be at least 1us, not {quantum:g}s")
        return RoundRobin(speed, shape.cores, quantum)
    return SmallestFirst(speed, shape.cores, discipline == "srpt", guard)
