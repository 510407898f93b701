"""Measurements in constant memory, taken as the simulation runs."""

from typing import Final

from mypy_extensions import mypyc_attr

from jiq_common.core.model.request import Request
from jiq_common.core.structures.running import Count
from jiq_common.core.worker.job import Job
from jiq_lab.simulator.histogram import Histogram

BLOCKS: Final = 40
MAX_QUEUE_LENGTH: Final = 1000  # longer queues are counted as this long
BUFFER: Final = 512  # times; many more would push the cluster out of the processor's cache


class Batch:
    def __init__(self, tasks: int, measured: bool) -> None:
        self.unfinished = tasks
        self.measured = measured


@mypyc_attr(free_list_len=1)
class Task(Job):
    __slots__ = ("born", "block", "batch", "request", "dispatcher", "traffic_class", "sent")

    def __init__(self, now: float, size: float, estimate: float, block: int) -> None:
        super().__init__(size, None)
        self.estimate = estimate
        self.born = now
        self.block = block  # negative: not measured
        self.batch: Batch | None = None
        self.request: Request | None = None
        self.dispatcher = 0
        self.traffic_class = 0
        self.sent = now  # to its worker


class Times:
    """Percentiles, with numpy called once for hundreds of times."""

    def __init__(self) -> None:
        self._histogram = Histogram()
        self._buffer: list[float] = []

    def add(self, time: float) -> None:
        self._buffer.append(time)
        if len(self._buffer) == BUFFER:
            self.histogram()

    def histogram(self) -> Histogram:
        self._histogram.add(self._buffer)
        self._buffer.clear()
        return self._histogram


class ClassMeasurements:
    def __init__(self) -> None:
        self.served = 0
        self.refusals: dict[str, int] = {}
        self.waited = 0.0
        self.slot_time = 0.0
        self.times = Times()

    def add(self, now: float, task: Task) -> None:
        self.served += 1
        self.waited += task.sent - task.born
        self.slot_time += now - task.sent
        self.times.add(now - task.born)


class Block:
    """The totals of those jobs in one stretch of arrivals that were served."""

    def __init__(self) -> None:
        self.count = 0
        self.time = 0.0
        self.size = 0.0


class Measurements:
    def __init__(self, jobs: int, classes: int = 0) -> None:
        self.outstanding = jobs
        self.rejected = 0
        self.blocks = [Block() for _ in range(BLOCKS)]
        self.batch_sum = 0.0
        self.batches = 0
        self.queue_lengths = [Count() for _ in range(MAX_QUEUE_LENGTH + 1)]
        self.times = Times()
        self.classes = [ClassMeasurements() for _ in range(classes)]

    def served(self, now: float, task: Task) -> None:
        response = now - task.born
        batch = task.batch
        if batch is not None:
            batch.unfinished -= 1
            if batch.measured and not batch.unfinished:
                self.batch_sum += response
                self.batches += 1
        if task.block >= 0:
            self.outstanding -= 1
            block = self.blocks[task.block]
            block.count += 1
            block.time += response
            block.size += task.size
            self.times.add(response)
            if self.classes:
                self.classes[task.traffic_class].add(now, task)

    def turned_away(self, task: Task, reason: str) -> None:
        if task.block >= 0:
            self.outstanding -= 1
            self.rejected += 1
            if self.classes:
                refusals = self.classes[task.traffic_class].refusals
                refusals[reason] = refusals.get(reason, 0) + 1
