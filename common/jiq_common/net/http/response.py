"""A response's head, read as RFC 9112 asks of an intermediary, and heads of our own."""

import re
from http import HTTPStatus

from httptools import HttpParserError, HttpResponseParser

from jiq_common.net.http import fields
from jiq_common.net.http.fields import KEEP_ALIVE_LINE, Malformed, check
from jiq_common.net.http.request import CHUNKED

# What `length` can be, besides a number of bytes and CHUNKED.
UNTIL_CLOSE = -2

PLAIN_TEXT = b"text/plain; charset=utf-8"
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

_match_start = re.compile(rb"HTTP/1\.(\d) (([1-9]\d\d)(?: %b)?\r)(?=\n)" % fields.VALUE).match
_MANAGED = (*fields.FRAMING, *fields.HOP_BY_HOP, *fields.INTERNAL)
_cut = fields.cutter(*_MANAGED).split
_match_usual = re.compile(
    rb"HTTP/1\.1 (?!204|304)([2-5]\d\d) [ -~]*\r"
    rb"(?:\n(?:[Dd]ate:()[^\r]*|[Cc]ontent-[Ll]ength: (\d{1,9})"
    rb"|Connection: keep-alive(?(4)(?!))()"  # once only
    rb"|(?!%b(?:[ \t]|(?:%b)[ \t:]))[^\r]+)\r){2,64}\n\r\n"
    % (fields.initials(*_MANAGED), fields.any_of(*_MANAGED))
).match
_FOLD = re.compile(rb"\r\n[ \t]+")
_SPACE_BEFORE_COLON = re.compile(rb"(\n%b)[ \t]+:" % fields.TOKEN)
_NO_FIELDS: dict[bytes, bytes] = {}
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}

_parser = HttpResponseParser(None)


def read_usual(data: bytes) -> tuple[int, int, bytes] | None:
    """The status, the body's size and the bytes to send on, if `data` is of the usual kind.

    That is one whole response, with a length and a date, and with no field that needs care but
    `Connection: keep-alive`. This takes under half the time that a `Response` does.
    """
    global _parser
    head = _match_usual(data)
    if head is None:
        return None
    status, date, length, keep_alive = head.groups()
    size = len(data) - head.end()
    if date is None or length is None or int(length) != size:
        return None
    try:
        _parser.feed_data(data)
    except HttpParserError:
        _parser = HttpResponseParser(None)
        return None
    if keep_alive is not None:
        data = data.replace(KEEP_ALIVE_LINE, b"\n", 1)
    return int(status), size, data


class Response:
    """`line` is the status line from the code to the CR, and `section` the end-to-end fields."""

    __slots__ = ("status", "line", "section", "length", "keep_alive", "internal", "upgrade")

    def __init__(self, head: bytes) -> None:
        start = _match_start(head)
        if start is None:
            raise Malformed("the status line is malformed")
        self.line: bytes
        minor, self.line, code = start.groups()
        self.status = int(code)
        self.keep_alive: bool = minor != b"0"
        self.length = UNTIL_CLOSE
        self.internal = _NO_FIELDS
        self.upgrade = b""
        section = head[start.end() :]
        parts = _cut(section if minor == b"0" else section.replace(KEEP_ALIVE_LINE, b"\n"))
        self.section = b"".join(parts[::3])
        check(self.section)
        options = b""
        for at in range(1, len(parts), 3):
            if parts[at] is None:
                raise Malformed("a header line is folded")
            name, value = parts[at].lower(), parts[at + 1]
            if name == b"content-length":
                length = fields.parse_length(value)
                if self.length != UNTIL_CLOSE and self.length != length:
                    raise Malformed("the body's length is given twice")
                self.length = length
            elif name == b"connection":
                options += b"," + value
            elif name == b"transfer-encoding":
                if self.length != UNTIL_CLOSE or value.rstrip().lower() != b"chunked":
                    raise Malformed("the body's framing is ambiguous")
                self.length = CHUNKED
            elif name == b"upgrade":
                self.upgrade = value.rstrip()
            elif name.startswith(b"jiq"):
                self.internal = {**self.internal, name: value.rstrip()}
        if options:
            self._read_options(fields.tokens(options))

    def _read_options(self, options: set[bytes]) -> None:
        if b"close" in options:
            self.keep_alive = False
        elif b"keep-alive" in options and self.length != CHUNKED:
            self.keep_alive = True
        if options - {b"close", b"keep-alive", b"upgrade"}:
            self.section = fields.without(self.section, options)


def may_begin_head(data: bytes) -> bool:
    return b"HTTP/1.".startswith(data[:7]) and b"\n\n" not in data


def repair(head: bytes) -> bytes:
    """Mend what a proxy is to mend in a response: folded lines, and space before a colon."""
    return _SPACE_BEFORE_COLON.sub(rb"\1:", _FOLD.sub(b" ", head))


def own_head(status: int, content_type: bytes, more_fields: bytes) -> bytes:
    kind = b"Content-Type: %b\r\n" % content_type if content_type else b""
    phrase = _PHRASES.get(status, b"")
    return b"HTTP/1.1 %d %b\r\n%b%b%b\r\n" % (
        status,
        phrase,
        fields.date_field(),
        kind,
        more_fields,
    )


def refusal(status: int, reason: str, more_fields: bytes = b"") -> bytes:
    """A whole response that ends its connection."""
    body = f"{reason}\n".encode()
    more_fields += b"Content-Length: %d\r\nConnection: close\r\n" % len(body)
    return own_head(status, PLAIN_TEXT, more_fields) + body
