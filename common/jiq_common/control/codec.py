"""Messages travel as rows, `[number, worker, field, ...]`, and every field is checked."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import Any, Final, get_args, get_origin

from jiq_common.control.frames import ProtocolError
from jiq_common.control.handshake import is_name
from jiq_common.control.schema import CAPABILITIES, LAYOUTS, Capabilities, Layout
from jiq_common.core import messages
from jiq_common.core.messages import Message
from jiq_common.core.worker.core import MAX_SLOTS
from jiq_common.errors import UsageError
from jiq_common.net.addresses import as_ip, parse_address, parse_origin

MAX_ADDRESSES = 256
MAX_TEXT_LENGTH: Final = 1024
MAX_BYTES_LENGTH = 65_536
_BITS: Final = 63
_MAX_NUMBER: Final = 2**_BITS
_POWER_STATES = 4

Row = tuple[Any, ...]


class _Unfit(Exception):
    """It holds what the value should have been."""


def _whole(value: object) -> int:
    if type(value) is int and value >> _BITS == 0:  # so it is not negative either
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


def _bytes(value: object) -> bytes:
    if type(value) is bytes and len(value) <= MAX_BYTES_LENGTH:
        return value
    raise _Unfit(f"at most {MAX_BYTES_LENGTH:,} bytes")


def _table_row(value: object) -> messages.Row:
    if type(value) is tuple and len(value) >= 3:
        kind, key, fields = value[0], value[1], value[2]
        if fields is None:
            return _text(kind), _text(key), None
        if type(fields) is tuple and len(fields) >= 3:
            whole, real, texts = fields[0], fields[1], fields[2]
            if type(whole) is tuple and type(real) is tuple and type(texts) is tuple:
                checked = (
                    [_whole(each) for each in whole],
                    [_real(each) for each in real],
                    [_text(each) for each in texts],
                )
                return _text(kind), _text(key), checked
    raise _Unfit("rows of a kind, a key, and three arrays or none")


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


# What a field must be, beyond having the right type.
_RULES: dict[str, tuple[Callable[[Any], object], str]] = {
    "Hello.name": (is_name, "a name"),
    "Grant.worker": (is_name, "a name"),
    "Hello.url": (_is_url, "a server's URL"),
    "Grant.url": (_is_url, "a server's URL"),
    "Hello.slots": (lambda slots: 1 <= slots <= MAX_SLOTS, f"from 1 to {MAX_SLOTS}"),
    "Slots.slots": (lambda slots: slots <= MAX_SLOTS, f"at most {MAX_SLOTS}"),
    "Slots.limit": (lambda slots: 1 <= slots <= MAX_SLOTS, f"from 1 to {MAX_SLOTS}"),
    "TokenRule.threshold": (lambda tokens: tokens <= MAX_SLOTS, f"at most {MAX_SLOTS}"),
    "Hello.power": (lambda state: state < _POWER_STATES, "a power state"),
    "Status.power": (lambda state: state < _POWER_STATES, "a power state"),
    "Hello.watts": (lambda watts: len(watts) == _POWER_STATES, "one number for each power state"),
    "TokenRule.d": (lambda d: d >= 1, "at least 1"),
    "Dispatchers.yours": (_is_ip_and_port, "an IP address and port"),
    "Dispatchers.others": (
        lambda texts: len(texts) <= MAX_ADDRESSES and all(map(_is_ip_and_port, texts)),
        f"at most {MAX_ADDRESSES} IP addresses with ports",
    ),
}
_BY_TYPE: dict[object, Callable[[object], object]] = {
    float: _real,
    bool: _flag,
    str: _text,
    bytes: _bytes,
}


class _Check:
    """It checks values of one type. Compiled, its calls cost far less than a closure's."""

    def __init__(self, kind: object) -> None:
        self._is_whole = kind is int
        self._is_row = kind == messages.Row
        self._other = _BY_TYPE.get(kind)
        self._item = _Check(get_args(kind)[0]) if get_origin(kind) is list else None

    def of(self, value: object) -> object:
        if self._is_whole:
            return _whole(value)
        if self._is_row:
            return _table_row(value)
        if self._other is not None:
            return self._other(value)
        if self._item is not None and type(value) is tuple:
            return [self._item.of(each) for each in value]
        raise _Unfit("an array")


class _Reader:
    """It makes one kind of message from its rows."""

    def __init__(self, layout: Layout) -> None:
        self._kind = layout.kind
        self._names = [f"{layout.kind.__name__}.{name}" for name in layout.fields]
        self._checks = [_Check(kind) for kind in layout.fields.values()]
        self._rules = [_RULES.get(name) for name in self._names]

    def read(self, row: Row) -> Message:
        values: list[Any] = []
        try:
            for index in range(min(len(self._checks), len(row) - 2)):
                value, rule = self._checks[index].of(row[index + 2]), self._rules[index]
                if rule is not None and not rule[0](value):
                    raise _Unfit(rule[1])
                values.append(value)
        except _Unfit as unfit:
            raise ProtocolError(f"{self._names[len(values)]} must be {unfit}") from None
        try:
            return self._kind(*values)
        except TypeError:  # only trailing fields with defaults may be left out
            fault = f"{self._kind.__name__} has {len(self._checks)} fields, not {len(values)}"
            raise ProtocolError(fault) from None


class Decoder:
    """It reads the rows that come one way."""

    def __init__(self, way: int, layouts: Mapping[int, Layout] = LAYOUTS) -> None:
        self._layouts = layouts
        self._readers = {
            number: _Reader(layout) for number, layout in layouts.items() if layout.kind.WAYS & way
        }

    def decode(self, row: object) -> Message | None:
        """This returns the message in `row`, whose worker's name is then known to be text; None if
        unknown.
        """
        if not (
            type(row) is tuple and len(row) > 1 and type(row[0]) is int and type(row[1]) is str
        ):
            raise ProtocolError("a row does not start with a message number and a name")
        reader = self._readers.get(row[0])
        if reader is not None:
            return reader.read(row)
        if row[0] in self._layouts:
            raise ProtocolError(f"message number {row[0]} has no meaning on this link")
        return None


class Encoder:
    """It writes rows that go one way, to an end that can read `theirs`."""

    def __init__(
        self, way: int, theirs: Capabilities = CAPABILITIES, layouts: Mapping[int, Layout] = LAYOUTS
    ) -> None:
        counts = {number: count for number, ways, count in theirs if ways & way}
        self._writers: dict[type[Message], tuple[int, Callable[[Message], Row]]] = {}
        for number, layout in layouts.items():
            if number in counts:
                fields = list(layout.fields)[: counts[number]]
                self._writers[layout.kind] = (number, _getter(fields))
        self._last: Message | None = None  # one that goes to many links in turn is encoded once
        self._last_row: Row = ()

    def knows(self, kind: type[Message]) -> bool:
        return kind in self._writers

    def encode(self, worker: str, message: Message) -> Row | None:
        """This returns None if the other end does not know the message."""
        if message is self._last and worker == self._last_row[1]:
            return self._last_row
        writer = self._writers.get(type(message))
        if writer is None:
            return None
        row = (writer[0], worker) + writer[1](message)  # noqa: RUF005 (unpacking is slower)
        self._last, self._last_row = message, row
        return row


def _getter(names: list[str]) -> Callable[[Message], Row]:
    if len(names) > 1:
        return attrgetter(*names)
    if names:
        only = attrgetter(names[0])
        return lambda message: (only(message),)
    return lambda _message: ()


# Thousands of links have a release or two between them.
decoder_for = lru_cache(Decoder)
encoder_for = lru_cache(maxsize=16)(Encoder)
