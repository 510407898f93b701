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
HOP_BY_HOP = rb"connection|keep-alive|proxy-connection|te|upgrade|proxy-auth(?:orization|enticate)"
FRAMING = rb"content-length|transfer-encoding"
# CGI and WSGI servers read an underscore as a hyphen, so both spellings are ours.
INTERNAL = rb"jiq[-_][-!#$%&'*+.^_`|~0-9a-z]*"
FORWARDING = rb"x[-_]forwarded[-_][-_a-z0-9]+|forwarded|x[-_]real[-_]ip"

_FIELD = re.compile(rb"\n(%b):[ \t]*(%b)\r" % (TOKEN, VALUE))


class Malformed(Exception):
    """A message that cannot be relayed. `kind` labels a counter; `status` answers a request."""

    def __init__(self, reason: str, status: int = 400, kind: str = "malformed") -> None:
        super().__init__(reason)
        self.status = status
        self.kind = kind


def cutter(*names: bytes) -> re.Pattern[bytes]:
    """A pattern whose `split` gives the rest of a section, between each name and its value.

    A folded line gives None for both.
    """
    return re.compile(
        rb"\n(?:(%b):[ \t]*(%b)\r(?=\n)|[ \t])" % (b"|".join(names), VALUE), re.IGNORECASE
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
    """The section less the fields with these lower-case names."""
    lines = section.split(b"\n")
    kept = [line for line in lines[1:-2] if line.partition(b":")[0].lower() not in names]
    return b"\n".join([b"", *kept, *lines[-2:]])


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
