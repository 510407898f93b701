"""The nodes of a simulated cluster, and the packets that are on their way between them."""

from typing import Final

from mypy_extensions import i64

from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.timing import NEVER
from jiq_common.core.worker.core import WorkerCore
from jiq_common.core.worker.disciplines import Processor
from jiq_lab.simulator.measurements import Task
from jiq_lab.simulator.timers import Timer

# What a packet carries. The first two are messages, and the others concern a task.
TO_WORKER: Final = 0
TO_DISPATCHER: Final = 1
REQUEST: Final = 2
RESPONSE: Final = 3
REFUSAL: Final = 4
FIRST_TOKEN: Final = 5


class Server(Timer):
    """Each node is its own timer, which spares every event a look-up and a cache miss."""

    def __init__(self, number: int, core: WorkerCore, processor: Processor) -> None:
        super().__init__(number)
        self.name = core.settings.name
        self.core = core
        self.processor = processor
        self.work = 0.0  # of the measured jobs that it has served

    def prefetch(self) -> float:
        """A job's end reads a chain of records, down to its dispatcher's view of this worker."""
        read = self.core.power.deadline + self.core.tokens.deadline
        job = self.processor.next_to_end()
        if isinstance(job, Task) and job.request is not None:
            worker = job.request.attempt.worker
            if worker is not None:
                read += worker.outcomes.weight + worker.outcomes.answer_time
            if job.behind is not None:
                read += job.behind.size
        return read


class Dispatcher(Timer):
    def __init__(self, number: int, core: DispatcherCore) -> None:
        super().__init__(~number)  # at the same instant, they wake before servers
        self.name = core.name
        self.core = core


Node = Server | Dispatcher


class Packet:
    __slots__ = ("due", "kind", "target", "sender", "content", "following")

    def __init__(self, anyone: Node, following: "Packet | None" = None) -> None:
        self.due = NEVER  # while it is not in use
        self.kind: i64 = TO_WORKER
        self.target = anyone
        self.sender = anyone
        self.content: object = None
        self.following: Packet = following or self


class Network:
    """The delay is constant, so packets arrive in the order sent.

    A job takes several, so they are used again: they form a ring, which grows when it is full.
    """

    def __init__(self, delay: float, anyone: Node) -> None:
        self._delay = delay
        self.first = self._free = Packet(anyone)  # the next to arrive, and the next to be sent

    def send(self, now: float, kind: i64, target: Node, sender: Node, content: object) -> None:
        packet = self._free
        packet.due = now + self._delay
        packet.kind = kind
        packet.target = target
        packet.sender = sender
        packet.content = content
        if packet.following is self.first:
            packet.following = Packet(target, self.first)
        self._free = packet.following

    def arrived(self, packet: Packet) -> None:
        """The first packet has been dealt with."""
        packet.due = NEVER
        packet.content = None
        self.first = packet.following
