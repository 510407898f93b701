"""Header fields, kept as the bytes that came, so that relaying them costs nothing per field.

A *section* is a head without its start line: the LF that ends that line, the field lines, and the
empty line. One pattern cuts out the few fields that a proxy must act on; llhttp checks the rest.
"""

import re
import time
from collections.abc import Collection
from email.utils import formatdate
from functools import lru_cache

from httptools import HttpParserError, HttpRequestParser

TOKEN = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
VALUE = rb"[\t -~\x80-\xff]*"
KEEP_ALIVE_LINE = b"\nConnection: keep-alive\r\n"

# Patterns for the names that the relay acts on.
HOP_BY_HOP = (
    b"connection",
    b"keep-alive",
    b"proxy-(?:connection|authorization|authenticate)",
    b"te",
    b"upgrade",
)
FRAMING = (b"content-length", b"transfer-encoding")
# CGI and WSGI servers read an underscore as a hyphen, so both spellings are ours.
INTERNAL = (b"jiq[-_](?:%b)?" % TOKEN,)
FORWARDING = (b"x[-_](?:forwarded[-_]%b|real[-_]ip)" % TOKEN, b"forwarded")

_FIELD = re.compile(rb"\n(%b):[ \t]*(%b)\r" % (TOKEN, VALUE))


class Malformed(Exception):
    """A message that cannot be relayed. `kind` labels a counter; `status` answers a request."""

    def __init__(self, reason: str, status: int = 400, kind: str = "malformed") -> None:
        super().__init__(reason)
        self.status = status
        self.kind = kind


def any_of(*names: bytes) -> bytes:
    """A pattern for these names in any case.

    `re` passes over an alternative quickly only if it starts with a plain set of characters.
    """
    return b"|".join(b"[%b%b](?i:%b)" % (name[:1], name[:1].upper(), name[1:]) for name in names)


def initials(*names: bytes) -> bytes:
    """A pattern that rules out, in one step, most lines that are neither folded nor so named."""
    letters = bytes(sorted({name[0] for name in names}))
    return rb"(?=[ \t%b%b])" % (letters, letters.upper())


def cutter(*names: bytes) -> re.Pattern[bytes]:
    """A pattern whose `split` gives the rest of a section, between each name and its value.

    A folded line gives None for both.
    """
    return re.compile(
        rb"\n%b(?:(%b):[ \t]*(%b)\r(?=\n)|[ \t])" % (initials(*names), any_of(*names), VALUE)
    )


_parser = HttpRequestParser(None)


def check(section: bytes) -> None:
    """Have llhttp check a section from which the framing and hop-by-hop fields are gone.

    It ends a message, so one parser serves all; and llhttp never meets a method it does not know.
    """
    global _parser
    try:
        _parser.feed_data(b"GET / HTTP/1.1\r" + section)
    except HttpParserError:
        _parser = HttpRequestParser(None)
        raise Malformed("a header field is malformed") from None


def pairs(section: bytes) -> list[tuple[bytes, bytes]]:
    return [(name, value.rstrip()) for name, value in _FIELD.findall(section)]


def lookup(section: bytes, name: bytes) -> bytes | None:
    """The value of the first field with this lower-case name."""
    start = section.lower().find(b"\n%b:" % name)
    if start < 0:
        return None
    start += len(name) + 2
    return section[start : section.index(b"\r", start)].strip()


def without(section: bytes, names: Collection[bytes]) -> bytes:
    """The section, or whole head, less the fields with these lower-case names."""
    lines = section.split(b"\n")
    kept = [line for line in lines[1:-2] if line.partition(b":")[0].lower() not in names]
    return b"\n".join([lines[0], *kept, *lines[-2:]])


def tokens(value: bytes) -> set[bytes]:
    """The members of a comma-separated list, in lower case."""
    return {member.strip() for member in value.lower().split(b",")} - {b""}


def parse_length(value: bytes) -> int:
    digits = value.rstrip()
    if not digits.isdigit() or len(digits) > 18:
        raise Malformed("Content-Length is not a length")
    return int(digits)


def date_field() -> bytes:
    return _date_field(int(time.time()))


@lru_cache(maxsize=1)
def _date_field(second: int) -> bytes:
    return b"Date: %b\r\n" % formatdate(second, usegmt=True).encode()
