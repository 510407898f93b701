"""Header fields are kept as the bytes that came.

Throughout the relay, `fields` are whole lines like `Name: value`, each ending in CRLF, and `lines`
are the same as a list, without their ends.
"""

import re
from collections.abc import Collection
from email.utils import formatdate
from time import time
from typing import Final

TOKEN: Final = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
VALUE: Final = rb"[\t -~\x80-\xff]*"
# A name or a bracketed address, and perhaps a port (RFC 3986, section 3.2.2).
HOST_PATTERN: Final = (
    rb"(?:(?:[-\w.~!$&'()*+,;=]|%[0-9A-Fa-f]{2})++|\[[0-9A-Fa-f.]*:[0-9A-Fa-f:.]+(?:%[-\w.~]+)?\])"
    rb"(?::[0-9]*)?"
)
MCP_SESSION: Final = b"mcp-session-id"


def masking(allowed: bytes) -> bytes:
    """This returns a table for `bytes.translate` that changes each byte that the pattern does not
    allow.

    To compare a text with its translation is several times quicker than to match it.
    """
    return bytes([byte if re.fullmatch(allowed, bytes([byte])) else 63 for byte in range(256)])


# What a field means to an intermediary
PLAIN: Final = 1
RECURRING: Final = 2  # plain, with a value that is no secret and is the same in many messages
DATE: Final = 3
HOST: Final = 4
BAD_HOST: Final = 5  # a whole line
EXPECT: Final = 6
MAX_FORWARDS: Final = 7
SESSION: Final = 8  # plain, and it names a session of MCP, which one worker holds
FORWARDING: Final = 9  # it tells the app who the client is
DISGUISED: Final = 10  # the same with an underscore, which CGI and WSGI servers read as a hyphen
INTERNAL: Final = 11  # jiq's own
LENGTH: Final = 12
CODING: Final = 13
CONNECTION: Final = 14
KEEP_ALIVE: Final = 15  # a whole line: `Connection`, with that one option
UPGRADE: Final = 16
HOP_BY_HOP: Final = 17


class Field:
    """A field is a line that has been read. It has a `value` only if that matters to the relay."""

    __slots__ = ("kind", "name", "value")

    def __init__(self, kind: int, name: bytes, value: bytes) -> None:
        self.kind = kind
        self.name = name  # in lower case
        self.value = value


# These are the names that were met lately, as they were spelled, and the whole lines that recur.
# As in HPACK's table, such a line is read once. One that could hold a secret is never entered.
_NAMES: Final[dict[bytes, Field]] = {}
LINES: Final[dict[bytes, Field]] = {}

_MAX_ENTRIES: Final = 2048
_MAX_ENTRY: Final = 256
_is_recurring: Final = re.compile(
    rb"accept(?:-.+)?|access-control-.+|cache-control|content-(?:encoding|language|type)|origin"
    rb"|pragma|priority|referrer-policy|sec-(?:ch|fetch)-.+|server|strict-transport-security"
    rb"|upgrade-insecure-requests|user-agent|vary|x-(?:content-type-options|frame-options)"
).fullmatch
# These recur too, between a dispatcher and its workers.
_RECURRING_ON_HOPS: Final = (b"x-forwarded-proto", b"x-forwarded-host", b"jiq-from")
_USUAL_LENGTH: Final = b"Content-Length: "
_NAMED: Final = {
    b"date": DATE,
    b"host": HOST,
    b"expect": EXPECT,
    b"max-forwards": MAX_FORWARDS,
    MCP_SESSION: SESSION,
    b"content-length": LENGTH,
    b"transfer-encoding": CODING,
    b"connection": CONNECTION,
    b"upgrade": UPGRADE,
    b"keep-alive": HOP_BY_HOP,
    b"proxy-connection": HOP_BY_HOP,
    b"proxy-authorization": HOP_BY_HOP,
    b"proxy-authenticate": HOP_BY_HOP,
    b"te": HOP_BY_HOP,
}
_IN_TRAILERS: Final = (PLAIN, DATE, EXPECT, MAX_FORWARDS, SESSION)
_IN_VALUES: Final = masking(VALUE)
_is_token: Final = re.compile(TOKEN).fullmatch
is_host: Final = re.compile(HOST_PATTERN).fullmatch
_is_forwarding: Final = re.compile(rb"x[-_](?:forwarded[-_].+|real[-_]ip)|forwarded").fullmatch


class Malformed(Exception):
    """The message cannot be relayed. `kind` labels a counter; `status` answers a request."""

    def __init__(self, reason: str, status: int = 400, kind: str = "malformed") -> None:
        super().__init__(reason)
        self.status = status
        self.kind = kind


def kind_of(name: bytes) -> int:
    """This raises Malformed if it is no name."""
    return _read_name(name).kind


def _read_name(name: bytes) -> Field:
    if not _is_token(name):  # as when its line is folded
        raise Malformed("a header field is malformed")
    lower = name.lower()
    if lower.startswith((b"jiq-", b"jiq_")):
        kind = INTERNAL
    elif _is_forwarding(lower):
        kind = DISGUISED if b"_" in lower else FORWARDING
    else:
        kind = _NAMED.get(lower, RECURRING if _is_recurring(lower) else PLAIN)
    return _remember(_NAMES, name, Field(kind, lower, b""))


def _remember(table: dict[bytes, Field], key: bytes, field: Field) -> Field:
    if len(key) <= _MAX_ENTRY:
        if len(table) >= _MAX_ENTRIES:
            table.clear()
        table[key] = field
    return field


def read_line(line: bytes) -> Field:
    """This reads a line that is not in LINES. It raises Malformed."""
    if line.startswith(_USUAL_LENGTH):  # nearly every message has one, and each its own
        digits = line[len(_USUAL_LENGTH) :]
        if digits.isdigit():
            return Field(LENGTH, b"content-length", digits)
    name, colon, value = line.partition(b":")
    if not len(colon) or value.translate(_IN_VALUES) != value:
        raise Malformed("a header field is malformed")
    named = _NAMES.get(name) or _read_name(name)
    if named.kind == PLAIN:
        return named
    field = Field(named.kind, named.name, value.strip())
    if field.kind == RECURRING:
        field.kind = PLAIN
    elif field.kind == CONNECTION and field.value.lower() == b"keep-alive":
        field.kind = KEEP_ALIVE
    elif field.kind == HOST and field.value and not is_host(field.value):
        field.kind = BAD_HOST
        return field
    elif field.kind not in (DATE, HOST) and field.name not in _RECURRING_ON_HOPS:
        return field
    return _remember(LINES, line, field)


def read_trailers(lines: list[bytes]) -> bytes:
    """These lines as fields, less those that a trailer may not hold. It raises Malformed."""
    return b"".join([line + b"\r\n" for line in lines if read_line(line).kind in _IN_TRAILERS])


def pairs(fields: bytes) -> list[tuple[bytes, bytes]]:
    parts = [line.partition(b":") for line in fields.split(b"\r\n")[:-1]]
    return [(name, value.strip()) for name, _, value in parts]


def lookup(fields: bytes, name: bytes) -> bytes | None:
    """This returns the value of the first field with this lower-case name."""
    start = (b"\n" + fields.lower()).find(b"\n%b:" % name)
    if start < 0:
        return None
    start += len(name) + 1
    return fields[start : fields.index(b"\r", start)].strip()


def without(fields: bytes, names: Collection[bytes]) -> bytes:
    """This returns the fields less those with these lower-case names."""
    lines = fields.splitlines(keepends=True)
    return b"".join([line for line in lines if line.partition(b":")[0].lower() not in names])


def without_any_spelling(fields: bytes, names: Collection[bytes]) -> bytes:
    """As `without`, and an underscore counts as a hyphen, as WSGI and CGI servers read it."""
    lines = fields.splitlines(keepends=True)
    return b"".join(
        [line for line in lines if line.partition(b":")[0].lower().replace(b"_", b"-") not in names]
    )


def tokens(value: bytes) -> set[bytes]:
    """This returns the members of a comma-separated list, in lower case."""
    return {member.strip() for member in value.lower().split(b",")} - {b""}


class _Calendar:
    def __init__(self) -> None:
        self.second = 0.0
        self.field = b""


_calendar: Final = _Calendar()


def date_field() -> bytes:
    now = time()
    if not 0.0 <= now - _calendar.second < 1.0:
        _calendar.second = now // 1.0
        _calendar.field = b"Date: %b\r\n" % formatdate(_calendar.second, usegmt=True).encode()
    return _calendar.field
