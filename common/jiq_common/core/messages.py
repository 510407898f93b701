"""What workers and dispatchers say to each other on control links.

Messages are never changed once sent: one object may go out on many links.
Those sent for every request are plain classes, which mypyc builds far faster than dataclasses.
"""

from dataclasses import dataclass
from typing import Final


class Message:
    __slots__ = ()


Outbox = list[tuple[str, Message]]

# Worker to dispatcher


@dataclass(slots=True)
class Hello(Message):
    """A worker's first message on a link: who it is and what state it is in."""

    name: str
    incarnation: int
    url: str
    labels: list[str]
    slots: int
    strict: bool
    available: bool
    power: int
    sleep_after: float  # 0: it never sleeps
    suspend_time: float
    wake_time: float
    watts: list[float]  # by power state


@dataclass(slots=True)
class Status(Message):
    """The heartbeat, also sent at once when power or availability changes."""

    jobs: int
    power: int
    available: bool
    energy: float  # joules since the worker started


class Idle(Message):
    """A token: this worker has a free slot."""

    __slots__ = ("serial", "jobs")

    def __init__(self, serial: int, jobs: int) -> None:
        self.serial = serial
        self.jobs = jobs


@dataclass(slots=True)
class Withdraw(Message):
    """These tokens are no longer valid."""

    serials: list[int]


class Load(Message):
    """The answer to a Probe."""

    __slots__ = ("round", "jobs", "latency")

    def __init__(self, round: int, jobs: int, latency: float) -> None:
        self.round = round
        self.jobs = jobs
        self.latency = latency


class QueueProbe(Message):
    """How long is your I-queue? Asked to place the token `serial`."""

    __slots__ = ("serial",)

    def __init__(self, serial: int) -> None:
        self.serial = serial


# Dispatcher to worker


@dataclass(slots=True)
class TokenRule(Message):
    """The worker's half of a policy. It is data, so workers need no policy code."""

    placement: str = "none"  # or "random", "shortest" of d I-queues, "last" dispatcher served
    d: int = 1
    threshold: int = 0  # 0: the worker's slots
    mode: str = "single"  # or "duplicate", "withdraw"
    report_load: bool = False  # send a Status on every arrival and departure
    track_latency: bool = False


class Probe(Message):
    """How many jobs do you have?"""

    __slots__ = ("round",)

    def __init__(self, round: int) -> None:
        self.round = round


class QueueLength(Message):
    """The answer to a QueueProbe."""

    __slots__ = ("serial", "tokens")

    def __init__(self, serial: int, tokens: int) -> None:
        self.serial = serial
        self.tokens = tokens


@dataclass(slots=True)
class Holding(Message):
    """The audit: your tokens that lie here, and those on requests still in flight."""

    held: list[int]
    spent: list[int]


@dataclass(slots=True)
class Forfeit(Message):
    """The request that bore this token may never arrive."""

    serial: int


@dataclass(slots=True)
class Wake(Message):
    """Requests are waiting: leave your sleep."""


@dataclass(slots=True)
class Drain(Message):
    """An operator takes the worker out of service, or puts it back."""

    draining: bool


# Between dispatchers


class Want(Message):
    """A request for `count` tokens, walking from peer to peer."""

    __slots__ = ("path", "keys", "count", "oldest", "youngest", "budget")

    def __init__(
        self,
        path: list[str],
        keys: list[str],
        count: int,
        oldest: float,
        youngest: float,
        budget: int,
    ) -> None:
        self.path = path  # the dispatchers visited, the one in need first
        self.keys = keys  # a token must bear one of these
        self.count = count
        self.oldest = oldest  # ages, since dispatchers share no clock
        self.youngest = youngest
        self.budget = budget


class Grant(Message):
    """A token changing hands, with all that is needed to use it without a link to its worker."""

    __slots__ = ("path", "worker", "incarnation", "url", "labels", "serial", "unwanted")

    def __init__(
        self,
        path: list[str],
        worker: str,
        incarnation: int,
        url: str,
        labels: list[str],
        serial: int,
        unwanted: bool,
    ) -> None:
        self.path = path  # the way still to go, destination first; empty once it is there
        self.worker = worker
        self.incarnation = incarnation
        self.url = url
        self.labels = labels
        self.serial = serial
        self.unwanted = unwanted  # going back to its lender


def _fields(**types: object) -> tuple[tuple[str, object], ...]:
    return tuple(types.items())


# Each message's fields in constructor order. A message's place in this table is its number on
# the wire, so entries are only ever appended.
FIELDS: Final[dict[type[Message], tuple[tuple[str, object], ...]]] = {
    Hello: _fields(
        name=str,
        incarnation=int,
        url=str,
        labels=list[str],
        slots=int,
        strict=bool,
        available=bool,
        power=int,
        sleep_after=float,
        suspend_time=float,
        wake_time=float,
        watts=list[float],
    ),
    Status: _fields(jobs=int, power=int, available=bool, energy=float),
    Idle: _fields(serial=int, jobs=int),
    Withdraw: _fields(serials=list[int]),
    Load: _fields(round=int, jobs=int, latency=float),
    QueueProbe: _fields(serial=int),
    TokenRule: _fields(
        placement=str, d=int, threshold=int, mode=str, report_load=bool, track_latency=bool
    ),
    Probe: _fields(round=int),
    QueueLength: _fields(serial=int, tokens=int),
    Holding: _fields(held=list[int], spent=list[int]),
    Forfeit: _fields(serial=int),
    Wake: _fields(),
    Drain: _fields(draining=bool),
    Want: _fields(
        path=list[str], keys=list[str], count=int, oldest=float, youngest=float, budget=int
    ),
    Grant: _fields(
        path=list[str],
        worker=str,
        incarnation=int,
        url=str,
        labels=list[str],
        serial=int,
        unwanted=bool,
    ),
}

# Sent by the clock rather than for a request, so left out of "messages per request".
# A Status counts too under a rule that reports load.
PERIODIC: Final = (Hello, TokenRule, Status, Holding)
