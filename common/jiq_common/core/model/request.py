"""A request as the core sees it: what was asked, and the attempt to serve it."""

from typing import Final

from mypy_extensions import mypyc_attr

from jiq_common.core.model import states
from jiq_common.core.model.affinity import Affinity
from jiq_common.core.model.meter import Meter
from jiq_common.core.model.prompt import Prompt
from jiq_common.core.model.service_class import DEFAULT_CLASS, ServiceClass
from jiq_common.core.model.worker import EVERYONE, Worker
from jiq_common.core.timing import NEVER

_UNMETERED: Final = Meter()


@mypyc_attr(free_list_len=1)
class Request:
    """What was asked. The driver fills it in before `submit`, and the core changes `attempt`."""

    __slots__ = (
        "context",
        "pool",
        "fallback",
        "affinity",
        "preferred",
        "key",
        "degree",
        "spills",
        "slot_free",
        "service_class",
        "tenant",
        "prompt",
        "generates",
        "repeatable",
        "attempt",
    )

    def __init__(self, context: object = None) -> None:
        self.context = context  # the driver's own
        self.pool = EVERYONE  # or a label
        self.fallback: str | None = None  # the pool to use while its own has no worker
        self.affinity: Affinity | None = None  # it overrides the next four
        self.preferred: list[Worker] | None = None  # only these serve it, while one of them can
        self.key: str | None = None  # hashed onto the pool's ring
        self.degree = 2  # how many workers after the key may serve it
        self.spills = False  # of those, it takes a later one only if the earlier are full
        self.slot_free = False
        self.service_class: ServiceClass = DEFAULT_CLASS
        self.tenant = ""  # a keyed hash, with no spaces
        self.prompt: Prompt | None = None
        self.generates = False  # it runs a model, and so takes a place in a server's batch
        self.repeatable = False  # it does no harm to run it twice
        self.attempt = Attempt()

    @property
    def cancelled(self) -> bool:
        """Whether its client has left."""
        state = self.attempt.state
        return state == states.CANCELLED or state == states.ORPHANED

    def other_pool(self) -> str | None:
        """The one of its pool and its fallback that is not in use."""
        return self.fallback if self.attempt.pool == self.pool else self.pool


@mypyc_attr(free_list_len=1)
class Attempt:
    """The search for a worker, and the request's stay there. A retry starts it over."""

    __slots__ = (
        "state",
        "arrived",
        "pool",
        "meter",
        "worker",
        "token",
        "reason",
        "sent",
        "crowded",
        "cached",
        "tokens",
        "rejection",
        "retry_after",
        "wait",
        "retries",
        "repeats",
        "tried",
    )

    def __init__(self) -> None:
        self.state = states.CHOOSING
        self.arrived = 0.0
        self.pool = EVERYONE  # the request's own, or its fallback
        self.meter = _UNMETERED  # of that pool

        self.worker: Worker | None = None
        self.token = 0  # the serial to present; 0: none
        self.reason = ""  # how the worker was chosen
        self.sent = 0.0
        self.crowded = False  # the worker is known to have no free slot
        self.cached = 0  # how much of the prompt the worker is believed to hold
        self.tokens = 0  # of the answer; it is still 0 at the first token of a stream

        self.rejection = ""  # a cause
        self.retry_after = 0.0  # with a rejection, the wait that it would have had

        # These outlast a retry.
        self.wait: WaitRecord | None = None  # most requests never wait
        self.retries = 0
        self.repeats = 0  # those retries that followed a send which the app may have seen
        self.tried: list[Worker] | None = None

    @property
    def waited(self) -> float:
        """The seconds for which it has waited for a slot, but for a wait that is going on."""
        return 0.0 if self.wait is None else self.wait.total

    def waiting(self) -> "WaitRecord":
        if self.wait is None:
            self.wait = WaitRecord()
        return self.wait


class WaitRecord:
    """A request's time in the queue."""

    __slots__ = (
        "since",
        "entered",
        "total",
        "held",
        "stranded",
        "warm",
        "warm_patience",
        "siblings",
    )

    def __init__(self) -> None:
        self.since = 0.0  # the time by which it is ordered, which is usually its arrival
        self.entered = 0.0  # when it last joined the queue
        self.total = 0.0  # seconds for a slot, in its earlier times in the queue
        self.held = False  # it could go to a full worker, and is held back for the order's sake
        self.stranded = NEVER  # when it first found no worker that it could be sent to
        self.warm: Worker | None = None  # it waits for this worker alone, which holds its prefix
        self.warm_patience: float | None = None  # for so long; set once, as it waits so only once
        self.siblings: list[Request] | None = None  # its batch, where a policy keeps that together
