"""A worker as one dispatcher knows it."""

from typing import Final

from jiq_common.core.messages import Hello
from jiq_common.core.model.outcomes import Outcomes
from jiq_common.core.model.power import ASLEEP, ON, STATE_NAMES, PowerSettings
from jiq_common.core.structures.running import RunningMean
from jiq_common.core.timing import NEVER

EVERYONE: Final = ""  # the pool that holds every worker
UNLIMITED: Final = 1 << 30
TIMES_REMEMBERED: Final = 100

# How the dispatcher knows of a worker
UNLINKED: Final = 0  # it had a link
LINKED: Final = 1
BORROWED: Final = 2  # only through tokens that peers lent
PLAIN: Final = 3  # from --backend; it has no agent


class Standing:
    """What passive health has found, from the mildest to the gravest. See health.py."""

    GOOD: Final = 0
    WARMING: Final = 1
    THROTTLED: Final = 2
    UNREACHABLE: Final = 3
    STALLED: Final = 4
    EJECTED: Final = 5


STANDING_NAMES: Final = ("ok", "warming", "throttled", "unreachable", "stalled", "ejected")


def own_key(name: str) -> str:
    """The key that only this worker's tokens bear. No label starts with a space."""
    return " " + name


def is_own_key(key: str) -> bool:
    return key.startswith(" ")


class Worker:
    """Policies may read `name`, `labels`, `slots`, `in_flight`, `jobs` and `state`."""

    __slots__ = (
        "hello",
        "name",
        "identity",
        "labels",
        "slots",
        "limit",
        "learns",
        "worth",
        "keys",
        "context",
        "in_flight",
        "jobs",
        "others",
        "measured",
        "log_times",
        "slowness",
        "power",
        "energy",
        "quiet",
        "served",
        "answered",
        "plain",
        "link",
        "available",
        "drained",
        "eligible",
        "last_seen",
        "outcomes",
        "standing",
        "reason",
        "ejections",
        "suspended_until",
        "warming_since",
    )

    def __init__(self, now: float, hello: Hello, link: int = UNLINKED) -> None:
        # Compiled, fields lie in this order. Every request uses these, so they share cache lines.
        self.link = link
        self.name = hello.name
        self.jobs = 0  # as last reported, plus this dispatcher's requests since
        self.in_flight = 0  # this dispatcher's requests
        self.slots = max(hello.slots, 1)
        self.eligible = False
        self.plain = link == PLAIN  # this never changes
        self.answered = False  # since it was last unreachable
        self.standing = Standing.GOOD
        self.context: object = None  # the driver's own, such as a connection pool
        self.outcomes = Outcomes()
        self.served = 0
        self.ejections = 0  # in a row
        self.hello = hello

        self.identity = hello.name  # by which sessions know it
        self.labels = hello.labels
        self.limit = self.slots  # UNLIMITED for a plain backend that was given no slots
        self.learns = False  # its slots, which are only a guess while `worth` is 0
        self.worth = 0.0  # see `Slots`
        self.keys: list[str] = []  # filled when its first token comes
        self.others = 0  # other dispatchers' requests, as last measured
        self.measured = -NEVER  # when; NEVER for a plain backend, whose count is always current
        self.log_times = RunningMean(TIMES_REMEMBERED)
        self.slowness = 1.0  # its requests' times against all workers'
        self.power = known_power(hello.power)
        self.energy = 0.0
        self.quiet = False  # as its last heartbeat said
        self.available = hello.available
        self.drained = False  # a plain backend only: an agent keeps its own
        self.last_seen = now
        self.reason = ""  # in a word, why it was last suspended
        self.suspended_until = 0.0
        self.warming_since = -NEVER

    @property
    def linked(self) -> bool:
        return self.link == LINKED

    @property
    def sized(self) -> bool:
        """Whether `slots` is a number that was given or learned."""
        return self.worth > 0 if self.learns else self.limit != UNLIMITED

    @property
    def present(self) -> bool:
        """Whether it is in touch with this dispatcher and willing, whatever its standing."""
        return self.available and not self.drained and (self.link == LINKED or self.plain)

    @property
    def suspended(self) -> bool:
        return self.standing >= Standing.THROTTLED

    @property
    def url(self) -> str:
        return self.hello.url

    @property
    def state(self) -> str:
        """`on`, `suspending`, `asleep` or `waking`."""
        return STATE_NAMES[self.power]

    @property
    def watts(self) -> float:
        return self.watts_when(self.power)

    @property
    def health(self) -> str:
        """In a word, whether it gets requests, or why not."""
        if self.drained or not self.available:
            return "unavailable"
        if self.suspended or self.present:
            return STANDING_NAMES[self.standing]
        return "borrowed" if self.link == BORROWED else "unlinked"

    def watts_when(self, power: int) -> float:
        return self.hello.watts[power] if power < len(self.hello.watts) else 0.0

    def token_keys(self) -> list[str]:
        if not self.keys:
            self.keys = list(dict.fromkeys([EVERYONE, own_key(self.name), *self.labels]))
        return self.keys


def known_power(power: int) -> int:
    return power if 0 <= power < len(STATE_NAMES) else ASLEEP


def bare_hello(name: str, incarnation: int, url: str, labels: list[str], slots: int = 1) -> Hello:
    """Stands for the Hello of a worker that sent us none."""
    watts = PowerSettings().watts()
    return Hello(name, incarnation, url, labels, slots, False, True, ON, 0.0, 0.0, 0.0, watts)
