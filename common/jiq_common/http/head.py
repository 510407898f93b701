"""The heads of requests and responses are read as RFC 9110 asks of an intermediary.

A head's `fields` are the end-to-end ones, as they came. The others have become attributes, and
each protocol writes those in its own way. What is ambiguous raises Malformed.
"""

from typing import Final

from mypy_extensions import mypyc_attr

from jiq_common.http.fields import (
    BAD_HOST,
    CODING,
    CONNECTION,
    DATE,
    EXPECT,
    FORWARDING,
    HOST,
    INTERNAL,
    KEEP_ALIVE,
    LENGTH,
    LINES,
    MAX_FORWARDS,
    PLAIN,
    SESSION,
    UPGRADE,
    Field,
    Malformed,
    lookup,
    read_line,
    tokens,
    without,
)

# What a `length` can be, besides a number of bytes.
STREAMED: Final = -1  # a body follows, and its end will be marked
UNSTATED: Final = -2  # a request has no body, and a response may have one

IDEMPOTENT: Final = frozenset({b"GET", b"HEAD", b"PUT", b"DELETE", b"OPTIONS", b"TRACE"})
NO_VALUES: Final[dict[bytes, bytes]] = {}  # shared, and never written to

_NO_OPTIONS: Final[set[bytes]] = set()
_PLAIN_OPTIONS: Final = {b"close", b"keep-alive", b"upgrade"}
_KEEP_ALIVE: Final = {b"keep-alive"}


class RequestHead:
    __slots__ = (
        "method",
        "target",
        "protocol",
        "host",
        "fields",
        "length",
        "options",
        "upgrade",
        "internal",
        "forwarded",
        "expects_continue",
        "is_last_hop",
        "has_session",
    )

    def __init__(self, method: bytes, target: bytes, protocol: str, lines: list[bytes]) -> None:
        self.method = method
        self.target = target
        self.protocol = protocol  # as the access log names it
        self.length = UNSTATED
        self.options = _NO_OPTIONS  # what `Connection` lists
        self.upgrade = b""
        self.internal = self.forwarded = NO_VALUES  # by lower-case name
        self.expects_continue = self.is_last_hop = self.has_session = False
        host: bytes | None = None
        connection = b""
        kept: list[bytes] = []
        known = LINES
        for line in lines:
            field = known.get(line) or read_line(line)
            kind = field.kind
            if kind <= DATE:
                kept.append(line)
            elif kind == HOST:
                if host is not None:
                    raise Malformed("Host is malformed or repeated")
                host = field.value
            elif kind == KEEP_ALIVE:
                self.options = _KEEP_ALIVE
            elif kind in (LENGTH, CODING):
                if self.length != UNSTATED:
                    raise Malformed("the body's length is given twice")
                value = field.value
                self.length = _read_length(value) if kind == LENGTH else _read_coding(value)
            elif kind == CONNECTION:
                connection += b"," + field.value
            elif kind == MAX_FORWARDS:
                kept.append(b"Max-Forwards: " + self._count_down(field.value))
            elif kind == SESSION:
                kept.append(line)
                self.has_session = True
            else:
                self._read_other(field)
        if host is None and protocol != "HTTP/1.0":
            raise Malformed("Host is missing")
        self.host = host or b""
        kept.append(b"")
        self.fields = b"\r\n".join(kept)
        if connection:
            self.options = self.options | tokens(connection)
            self.fields = _without_options(self.fields, self.options)
        if self.upgrade and not _may_upgrade(self.upgrade, self.options):
            self.upgrade = b""

    @property
    def path(self) -> bytes:
        return self.target.partition(b"?")[0]

    def header(self, name: bytes) -> bytes | None:
        """This returns the first value of the end-to-end field with this lower-case name."""
        return self.host if name == b"host" else lookup(self.fields, name)

    def _read_other(self, field: Field) -> None:
        kind, name, value = field.kind, field.name, field.value
        if kind == INTERNAL:
            if not self.internal:
                self.internal = {}
            self.internal[name] = value
        elif kind == FORWARDING:
            if not self.forwarded:
                self.forwarded = {}
            earlier = self.forwarded.get(name)
            self.forwarded[name] = earlier + b", " + value if earlier else value
        elif kind == BAD_HOST:
            raise Malformed("Host is malformed or repeated")
        elif kind == UPGRADE:
            self.upgrade = self.upgrade + b", " + value if self.upgrade else value
        elif kind == EXPECT:
            if value.lower() != b"100-continue":
                raise Malformed("only 100-continue can be expected", 417)
            self.expects_continue = True

    def _count_down(self, value: bytes) -> bytes:
        if self.method in (b"OPTIONS", b"TRACE") and value.isdigit() and len(value) < 10:
            self.is_last_hop = not int(value)
            return b"%d" % max(int(value) - 1, 0)
        return value


@mypyc_attr(free_list_len=1)
class ResponseHead:
    """`phrase` is None if it is the status's usual one."""

    __slots__ = (
        "status",
        "phrase",
        "fields",
        "length",
        "options",
        "upgrade",
        "internal",
        "dated",
        "has_session",
    )

    def __init__(self, status: int, phrase: bytes | None, lines: list[bytes]) -> None:
        self.status = status
        self.phrase = phrase
        self.options = _NO_OPTIONS
        self.upgrade = b""
        self.internal = NO_VALUES
        self.dated = self.has_session = False
        self.length = UNSTATED
        connection = b""
        kept: list[bytes] = []
        known = LINES
        for line in lines:
            field = known.get(line) or read_line(line)
            kind = field.kind
            if kind == PLAIN:
                kept.append(line)
            elif kind < INTERNAL:  # the others of these mean something only in a request
                kept.append(line)
                if kind == DATE:
                    self.dated = True
                elif kind == SESSION:
                    self.has_session = True
            elif kind == LENGTH:
                length = _read_length(field.value)
                if self.length != UNSTATED and self.length != length:
                    raise Malformed("the body's length is given twice")
                self.length = length
            elif kind == KEEP_ALIVE:
                self.options = _KEEP_ALIVE
            elif kind == CONNECTION:
                connection += b"," + field.value
            else:
                self._read_other(field)
        kept.append(b"")
        self.fields = b"\r\n".join(kept)
        if connection:
            self.options = self.options | tokens(connection)
            self.fields = _without_options(self.fields, self.options)
            self.dated = self.dated and b"date" not in self.options

    def _read_other(self, field: Field) -> None:
        kind, value = field.kind, field.value
        if kind == CODING:
            if self.length != UNSTATED:
                raise Malformed("the body's length is given twice")
            self.length = _read_coding(value)
        elif kind == UPGRADE:
            self.upgrade = self.upgrade + b", " + value if self.upgrade else value
        elif kind == INTERNAL:
            if not self.internal:
                self.internal = {}
            self.internal[field.name] = value


def own_head(status: int, content_type: bytes, length: int, fields: bytes) -> ResponseHead:
    """This returns the head of a response that is made here. Its `fields` go out unread."""
    head = ResponseHead(status, None, [])
    head.length = length
    head.fields = b"Content-Type: %b\r\n%b" % (content_type, fields) if content_type else fields
    return head


def _without_options(fields: bytes, options: set[bytes]) -> bytes:
    return fields if options <= _PLAIN_OPTIONS else without(fields, options)


def _read_length(digits: bytes) -> int:
    if not digits.isdigit() or len(digits) > 18:
        raise Malformed("Content-Length is not a length")
    return int(digits.decode())  # mypyc has a fast way for text, and none for bytes


def _read_coding(value: bytes) -> int:
    coding = value.lower()
    if coding == b"chunked":
        return STREAMED
    *others, last = [each.strip() for each in coding.split(b",")]
    well_formed = last == b"chunked" and all(others) and last not in others
    raise Malformed("chunked is the only transfer coding", 501 if well_formed else 400)


def _may_upgrade(upgrade: bytes, options: set[bytes]) -> bool:
    # An upgrade to HTTP/2 would carry any number of requests past every rule and cap.
    to_http = any(name.startswith((b"h2", b"http")) for name in tokens(upgrade))
    return b"upgrade" in options and not to_http
