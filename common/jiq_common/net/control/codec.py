"""Messages as rows, `[number, worker, field, ...]`, checked field by field on the way in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any, get_args

from jiq_common.core import messages
from jiq_common.core.messages import Message
from jiq_common.core.worker import MAX_SLOTS
from jiq_common.errors import UsageError
from jiq_common.net.addresses import as_ip, parse_address, parse_origin
from jiq_common.net.control.frames import ProtocolError
from jiq_common.net.control.handshake import is_name

MAX_ADDRESSES = 256
MAX_TEXT_LENGTH = 1024
_MAX_NUMBER = 2**63
_POWER_STATES = 4


@dataclass(slots=True)
class Dispatchers(Message):
    """The control addresses that an agent knows: the receiver's own, and the others'."""

    yours: str
    others: list[str]


# The link's own messages are numbered -1, -2, ... and the core's 0, 1, ...
_LINK_FIELDS: dict[type[Message], tuple[tuple[str, object], ...]] = {
    Dispatchers: (("yours", str), ("others", list[str])),
}
FIELDS = messages.FIELDS | _LINK_FIELDS
NUMBERS = {kind: number for number, kind in enumerate(messages.FIELDS)} | {
    kind: -number for number, kind in enumerate(_LINK_FIELDS, 1)
}

_Check = Callable[[Any], Any]
Vocabulary = Mapping[int, tuple[type[Message], tuple[_Check, ...]]]


class _Unfit(Exception):
    """Holds what the value should have been."""


def _whole(value: object) -> int:
    if type(value) is int and 0 <= value < _MAX_NUMBER:
        return value
    raise _Unfit("a whole number from 0")


def _real(value: object) -> float:
    if (type(value) is float or type(value) is int) and -_MAX_NUMBER < value < _MAX_NUMBER:
        return float(value)
    raise _Unfit("a finite number")


def _flag(value: object) -> bool:
    if type(value) is bool:
        return value
    raise _Unfit("true or false")


def _text(value: object) -> str:
    if type(value) is str and len(value) <= MAX_TEXT_LENGTH and value.isprintable():
        return value
    raise _Unfit(f"printable text of at most {MAX_TEXT_LENGTH} characters")


def _list_of(check: _Check) -> _Check:
    def check_all(value: object) -> list[Any]:
        if type(value) is tuple:
            return list(map(check, value))
        raise _Unfit("an array")

    return check_all


@lru_cache(maxsize=4096)  # every borrowed token bears one
def _is_url(text: str) -> bool:
    try:
        return bool(parse_origin(text))
    except UsageError:
        return False


def _is_ip_and_port(text: str) -> bool:
    try:
        address = parse_address(text)
    except UsageError:
        return False
    return as_ip(address.host) is not None and address.port > 0


# What a field of this name must be, beyond having the right type.
_RULES: dict[str, tuple[Callable[[Any], object], str]] = {
    "name": (is_name, "a name"),
    "worker": (is_name, "a name"),
    "url": (_is_url, "a server's URL"),
    "slots": (lambda slots: 1 <= slots <= MAX_SLOTS, f"from 1 to {MAX_SLOTS}"),
    "threshold": (lambda tokens: tokens <= MAX_SLOTS, f"at most {MAX_SLOTS}"),
    "power": (lambda state: state < _POWER_STATES, "a power state"),
    "watts": (lambda watts: len(watts) == _POWER_STATES, "one number for each power state"),
    "d": (lambda d: d >= 1, "at least 1"),
    "yours": (_is_ip_and_port, "an IP address and port"),
    "others": (
        lambda texts: len(texts) <= MAX_ADDRESSES and all(map(_is_ip_and_port, texts)),
        f"at most {MAX_ADDRESSES} IP addresses with ports",
    ),
}
_BY_TYPE: dict[object, _Check] = {int: _whole, float: _real, bool: _flag, str: _text}


def _checker(field: str, kind: object) -> _Check:
    typed = _BY_TYPE.get(kind) or _list_of(_BY_TYPE[get_args(kind)[0]])
    if field not in _RULES:
        return typed
    holds, expected = _RULES[field]

    def check(value: object) -> Any:
        if holds(checked := typed(value)):
            return checked
        raise _Unfit(expected)

    return check


def _vocabulary(*, without: set[type[Message]]) -> Vocabulary:
    return {
        NUMBERS[kind]: (kind, tuple(_checker(*field) for field in fields))
        for kind, fields in FIELDS.items()
        if kind not in without
    }


ROSTER = frozenset({messages.Hello, Dispatchers})
_AGENTS: set[type[Message]] = {
    *ROSTER,
    messages.Status,
    messages.Idle,
    messages.Withdraw,
    messages.Load,
    messages.QueueProbe,
}
_DISPATCHERS: set[type[Message]] = {
    messages.TokenRule,
    messages.Probe,
    messages.QueueLength,
    messages.Holding,
    messages.Forfeit,
    messages.Wake,
    messages.Drain,
}
_PEERS: set[type[Message]] = {messages.Want, messages.Grant}

FROM_AGENT = _vocabulary(without=_DISPATCHERS | _PEERS)
TO_WORKER = _vocabulary(without=_AGENTS | _PEERS)
BETWEEN_PEERS = _vocabulary(without=_AGENTS | _DISPATCHERS)


def _getter(names: list[str]) -> Callable[[Message], tuple[Any, ...]]:
    if len(names) > 1:
        return attrgetter(*names)
    if names:
        only = attrgetter(names[0])
        return lambda message: (only(message),)
    return lambda _message: ()


_ENCODERS = {
    kind: (NUMBERS[kind], _getter([name for name, _ in fields])) for kind, fields in FIELDS.items()
}


def encode(worker: str, message: Message) -> tuple[Any, ...]:
    number, values = _ENCODERS[type(message)]
    return (number, worker) + values(message)  # noqa: RUF005 (unpacking is slower)


def decode(row: Any, vocabulary: Vocabulary) -> Message:
    """The message in `row`, whose worker's name is then known to be text."""
    if type(row) is not tuple or len(row) < 2 or type(row[0]) is not int or type(row[1]) is not str:
        raise ProtocolError("a row does not start with a message number and a name")
    entry = vocabulary.get(row[0])
    if entry is None:
        raise ProtocolError(f"message number {row[0]} has no meaning on this link")
    kind, checks = entry
    if kind is messages.Idle and len(row) == 4:  # one comes for every request
        _, _, serial, jobs = row
        if type(serial) is int and type(jobs) is int and 0 <= serial | jobs < _MAX_NUMBER:
            return messages.Idle(serial, jobs)
    if len(row) != len(checks) + 2:
        raise ProtocolError(f"{kind.__name__} has {len(checks)} fields, not {len(row) - 2}")
    values: list[Any] = []
    try:
        for place, check in enumerate(checks, 2):
            values.append(check(row[place]))
    except _Unfit as unfit:
        field = FIELDS[kind][len(values)][0]
        raise ProtocolError(f"{kind.__name__}.{field} must be {unfit}") from None
    return kind(*values)
