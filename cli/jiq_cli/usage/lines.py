"""Reads what one line of a dispatcher's access log says of usage, in either of its formats."""

import re
from datetime import UTC, date, datetime
from typing import Annotated

import msgspec

Count = Annotated[int, msgspec.Meta(ge=0)]

# Whatever collects a container's output may put a prefix of its own before either kind of line.
_JSON_START = re.compile(r'\{\s*"')
_COMMON = re.compile(
    r'\] "[^"]*" (?P<status>\d{3}) \d+ duration=\S+ wait=\S+ backend_time=\S+'
    r' worker="(?P<worker>[^"]*)"'
    r' request_id="[^"]*" start=(?P<start>\d{1,11})\.\d+ .* trace_id=(?:-|[0-9a-f]{32})'
    r'(?: tenant="(?P<tenant>[^"]*)" model="(?P<model>[^"]*)"'
    r" prompt_tokens=(?P<prompt>\d{1,18}|-) cached_tokens=(?P<cached>\d{1,18}|-)"
    r" completion_tokens=(?P<completion>\d{1,18}|-) estimated=(?P<estimated>[01]))?"
    r"(?: moves=\d+)?(?: dropped=(?P<dropped>\d{1,18}))?\s*$"
)
_ESCAPE = re.compile(rb"\\x([0-9A-F]{2})")


class Line(msgspec.Struct, gc=False):
    time: datetime
    worker: str | None  # None if it reached none
    tenant: str | None = None
    model: str | None = None
    prompt_tokens: Count | None = None
    cached_tokens: Count | None = None
    completion_tokens: Count | None = None
    estimated: bool | None = False
    dropped: Count = 0  # lines that the log had lost when it wrote this one
    status: int = 0

    @property
    def refused(self) -> bool:
        """A list of the models reaches no worker either, but it is answered."""
        return self.worker is None and not 200 <= self.status < 400

    @property
    def day(self) -> date:
        return (self.time.astimezone(UTC) if self.time.tzinfo else self.time).date()


_decode = msgspec.json.Decoder(Line, strict=False).decode  # a collector may quote numbers


def read_line(text: str) -> Line | None:
    """Return None unless it is a whole line of an access log."""
    if text.rstrip().endswith("}") and (start := _JSON_START.search(text)):
        try:
            return _decode(text[start.start() :])
        except (msgspec.DecodeError, RecursionError):
            return None
    found = _COMMON.search(text)
    if found is None:
        return None
    return Line(
        datetime.fromtimestamp(int(found["start"]), UTC),
        _text(found["worker"]),
        _text(found["tenant"]),
        _text(found["model"]),
        _count(found["prompt"]),
        _count(found["cached"]),
        _count(found["completion"]),
        found["estimated"] == "1",
        int(found["dropped"] or 0),
        int(found["status"]),
    )


def _text(quoted: str | None) -> str | None:
    if quoted is None or quoted == "-":
        return None
    spelled = _ESCAPE.sub(lambda escape: bytes.fromhex(escape[1].decode()), quoted.encode())
    return spelled.decode(errors="replace")


def _count(digits: str | None) -> int | None:
    return None if digits is None or digits == "-" else int(digits)
