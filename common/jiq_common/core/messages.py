"""What workers and dispatchers say to each other on control links.

A message's base class says which way it travels. Its row in `control/schema.py` gives its number
and its fields on the wire.

Messages are never changed once sent: one object may go out on many links.
Those sent for every request are plain classes, which mypyc builds far faster than dataclasses.
"""

from dataclasses import dataclass
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

FROM_WORKER: Final = 1
TO_WORKER: Final = 2
BETWEEN_PEERS: Final = 4


@mypyc_attr(allow_interpreted_subclasses=True)
class Message:
    WAYS: ClassVar[int] = FROM_WORKER | TO_WORKER | BETWEEN_PEERS
    __slots__ = ()


@mypyc_attr(allow_interpreted_subclasses=True)
class FromWorker(Message):
    WAYS: ClassVar[int] = FROM_WORKER
    __slots__ = ()


class ToWorker(Message):
    WAYS: ClassVar[int] = TO_WORKER
    __slots__ = ()


class BetweenPeers(Message):
    WAYS: ClassVar[int] = BETWEEN_PEERS
    __slots__ = ()


Outbox = list[tuple[str, Message]]

# A row of the shared table is its kind, its key and its fields. With no fields it is deleted.
Fields = tuple[list[int], list[float], list[str]]
Row = tuple[str, str, Fields | None]

# The stages of an Update. A new link opens with all rows, in one part or several.
CHANGES: Final = 0
FIRST_PART: Final = 1
LAST_PART: Final = 2


@dataclass(slots=True)
class Hello(FromWorker):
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
    assumed: bool = False  # nobody gave its slots, so its app may well take more


@dataclass(slots=True)
class Status(FromWorker):
    """The heartbeat, also sent at once when power or availability changes."""

    jobs: int
    power: int
    available: bool
    energy: float  # joules since the worker started
    quiet: bool = False  # its heartbeats are rare, and nobody need vouch for its tokens


@dataclass(slots=True)
class Slots(FromWorker):
    """What has been learned of an inference server. It replaces the slots in Hello."""

    slots: int  # 0: not known yet
    limit: int  # the requests that it should be given now, which a probe makes a few more
    worth: float  # the requests, at their present pace, that would keep it as busy as it can be


@mypyc_attr(free_list_len=1)
class Idle(FromWorker):
    """A token: this worker has a free slot."""

    __slots__ = ("serial", "jobs", "spare")

    def __init__(self, serial: int, jobs: int, spare: bool = False) -> None:
        self.serial = serial
        self.jobs = jobs
        self.spare = spare  # under jiq-borrow, any but the one that says that the worker is idle


@dataclass(slots=True)
class Withdraw(FromWorker):
    """These tokens are no longer valid."""

    serials: list[int]


@mypyc_attr(free_list_len=1)
class Load(FromWorker):
    """The answer to a Probe."""

    __slots__ = ("round", "jobs", "latency")

    def __init__(self, round: int, jobs: int, latency: float) -> None:
        self.round = round
        self.jobs = jobs
        self.latency = latency


class QueueProbe(FromWorker):
    """How long is your I-queue? Asked to place the token `serial`."""

    __slots__ = ("serial",)

    def __init__(self, serial: int) -> None:
        self.serial = serial


@dataclass(slots=True)
class TokenRule(ToWorker):
    """The worker's half of a policy. It is data, so workers need no policy code."""

    placement: str = "none"  # or "random", "shortest" of d I-queues, "last" dispatcher served
    d: int = 1
    threshold: int = 0  # 0: the worker's slots
    mode: str = "single"  # or "duplicate", "withdraw"
    report_load: bool = False  # send a Status on every arrival and departure
    track_latency: bool = False


@mypyc_attr(free_list_len=1)
class Probe(ToWorker):
    """How many jobs do you have?"""

    __slots__ = ("round",)

    def __init__(self, round: int) -> None:
        self.round = round


class QueueLength(ToWorker):
    """The answer to a QueueProbe."""

    __slots__ = ("serial", "tokens")

    def __init__(self, serial: int, tokens: int) -> None:
        self.serial = serial
        self.tokens = tokens


@dataclass(slots=True)
class Holding(ToWorker):
    """The audit: your tokens that lie here, and those on requests still in flight."""

    held: list[int]
    spent: list[int]


@dataclass(slots=True)
class Forfeit(ToWorker):
    """The request that bore this token may never arrive."""

    serial: int


@dataclass(slots=True)
class Wake(ToWorker):
    """Requests are waiting: leave your sleep."""


@dataclass(slots=True)
class Drain(ToWorker):
    """An operator takes the worker out of service, or puts it back."""

    draining: bool


class Want(BetweenPeers):
    """A request for `count` tokens, walking from peer to peer."""

    __slots__ = (
        "path",
        "keys",
        "count",
        "oldest",
        "youngest",
        "budget",
        "idle_only",
        "no_worker",
        "lasts",
    )

    def __init__(
        self,
        path: list[str],
        keys: list[str],
        count: int,
        oldest: float,
        youngest: float,
        budget: int,
        idle_only: bool = False,
        no_worker: bool = False,
        lasts: float = 0.0,
    ) -> None:
        self.path = path  # the dispatchers visited, the one in need first
        self.keys = keys  # a token must bear one of these
        self.count = count
        self.oldest = oldest  # ages, since dispatchers share no clock
        self.youngest = youngest
        self.budget = budget
        self.idle_only = idle_only  # no spare token will do, and the want does not stand
        self.no_worker = no_worker  # the asker knows no worker with these keys
        self.lasts = lasts  # how long it stands; 0 leaves that to the receiver

    def onward(self, path: list[str], count: int, budget: int, no_worker: bool) -> "Want":
        return Want(
            path,
            self.keys,
            count,
            self.oldest,
            self.youngest,
            budget,
            self.idle_only,
            no_worker,
            self.lasts,
        )


class Grant(BetweenPeers):
    """A token changing hands, with all that is needed to use it without a link to its worker."""

    __slots__ = ("path", "worker", "incarnation", "url", "labels", "serial", "unwanted", "spare")

    def __init__(
        self,
        path: list[str],
        worker: str,
        incarnation: int,
        url: str,
        labels: list[str],
        serial: int,
        unwanted: bool,
        spare: bool = False,
    ) -> None:
        self.path = path  # the way still to go, destination first; empty once it is there
        self.worker = worker
        self.incarnation = incarnation
        self.url = url
        self.labels = labels
        self.serial = serial  # 0: no token, only the news that this worker exists
        self.unwanted = unwanted  # going back to its lender
        self.spare = spare


class Update(BetweenPeers):
    """Rows of the shared table that the sender has written."""

    __slots__ = ("rows", "stage", "incarnation")

    def __init__(self, rows: list[Row], stage: int, incarnation: int) -> None:
        self.rows = rows
        self.stage = stage
        self.incarnation = incarnation  # of the sender, in the parts that open a link


@dataclass(slots=True)
class Recall(BetweenPeers):
    """Send the next page of your history."""


@dataclass(slots=True)
class Page(BetweenPeers):
    """A page of the sender's history. An empty one, on a new link, offers the rest."""

    rows: list[Row]
    more: int  # 0 on the last page, and in an offer the history's size


class Heard(BetweenPeers):
    """The witness has the row of this prompt, and has sent all of its own choices before."""

    __slots__ = ("number",)

    def __init__(self, number: int) -> None:
        self.number = number


# The stages of a Noted
RECEIPT: Final = 0
MORE_LEVELS: Final = 1  # the greeting follows
GREETING: Final = 2  # on a new link, with the last of the levels
FAREWELL: Final = 3  # the sender has told all that it spent


class Noted(BetweenPeers):
    """The sender has read the `spent` rows up to this serial, and has sent its own before."""

    __slots__ = ("serial", "levels", "stage")

    def __init__(self, serial: int, levels: list[Row], stage: int) -> None:
        self.serial = serial
        self.levels = levels  # how much of some buckets it knows to be used
        self.stage = stage


@dataclass(slots=True)
class Observed(BetweenPeers):
    """What the sender's generations did at a plain backend, for the peer that learns its slots."""

    backend: str
    stamp: float  # by the sender's clock, since the receiver may read this late
    counts: list[int]  # for each event its kind, the request's number, and the sender's load there
    ages: list[float]


LENT: Final = 0
TAKEN: Final = 1
RETURNED: Final = 2


class Loan(BetweenPeers):
    """A slot at a plain backend whose request has ended, for a request that waits at a peer."""

    __slots__ = ("backend", "number", "stage")

    def __init__(self, backend: str, number: int, stage: int) -> None:
        self.backend = backend
        self.number = number  # the lender's
        self.stage = stage  # LENT, and in the answer TAKEN or RETURNED


class Vote(BetweenPeers):
    """The answer to a claim on a slot under a strict cap."""

    __slots__ = ("number", "yes", "informed", "contacts")

    def __init__(self, number: int, yes: bool, informed: bool, contacts: int) -> None:
        self.number = number
        self.yes = yes
        self.informed = informed  # no claim from before the voter's start can be unknown to it
        self.contacts = contacts  # a hash of the dispatchers that it knows to be there


@dataclass(slots=True)
class Lease(BetweenPeers):
    """The sender holds slots under a strict cap, and asks that its claims be remembered."""

    stamp: float  # by the sender's clock


@dataclass(slots=True)
class Renewed(BetweenPeers):
    """The answer to a Lease: the sender will remember the claims for another lease."""

    stamp: float
    contacts: int


@dataclass(slots=True)
class Goodbye(BetweenPeers):
    """The sender gives up its name, and will claim no further slot under it."""

    contacts: list[int]  # their incarnations


@dataclass(slots=True)
class Handover(BetweenPeers):
    """A voter's memory, on its way from one that exits, through a peer, to its successor."""

    to_successor: bool
    owners: list[int]  # for each claim, the incarnation of its owner
    backends: list[str]
    slots: list[int]
    departed: list[str]  # only on the way to the successor: the peers that have exited
    incarnations: list[int]  # of those


# Sent by the clock rather than for a request, so left out of "messages per request".
# A Status counts too under a rule that reports load.
PERIODIC: Final = (Hello, TokenRule, Status, Holding, Lease, Renewed, Slots, Observed)
