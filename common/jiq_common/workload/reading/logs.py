"""Access logs: HAProxy's HTTP log, and those in the style of nginx, jiq's own among them."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from statistics import fmean

from jiq_common.errors import UsageError
from jiq_common.workload.reading.table import Rows, Table

HAPROXY = "HAProxy log"
NGINX = "nginx log"
JIQ = "jiq access log"

_HAPROXY_LINE = re.compile(
    r" \[(\d\d/\w{3}/\d{4}:[\d:.]+)\] \S+ \S+ (-?\d+)/(-?\d+)/(-?\d+)/(-?\d+)/\+?(-?\d+) "
    r"-?\d+ \+?(\d+) "
)
_HAPROXY_NAMES = ["request_date", "TR", "Tw", "Tc", "Tr", "Ta", "bytes_read"]

_DATE = re.compile(r"\[?(?:\d\d/\w{3}/\d{4}:|\d{4}-\d\d-\d\dT)\d\d:")
_REQUEST = re.compile(r'"[A-Z]+ \S+ HTTP/')
# nginx joins the values of several attempts with ", " or " : ".
# Groups are atomic, not possessive: early releases of Python 3.11 get `(...)*+` wrong.
_FIELD = re.compile(
    r'"(?>(?:[^"\\]++|\\.)*)"|\[[^\]]*+\](?!\S)|\w++=?"(?>(?:[^"\\]++|\\.)*)"'
    r"|\S++(?>(?:(?:(?<=,) | : )[^\s\"\[]++)*)"
)
_KEY = re.compile(r"([A-Za-z_]\w*)=")
_ATTEMPTS = re.compile(r"(?:\d+\.\d{3}|-)(?:(?:, | : )(?:\d+\.\d{3}|-))+")
_TIMER = re.compile(r"\d{1,6}\.\d{3}")
_EPOCH_TIME = re.compile(r"\d{10}\.\d{3}")

_Split = Callable[[str, Sequence[int]], list[str] | None]


def log_table(head: list[str], rest: Iterator[str]) -> Table | None:
    """Logs hold other lines too, such as a server's start. They count as rows without values."""
    split: _Split
    if any(_HAPROXY_LINE.search(line) for line in head):
        kind, names, split = HAPROXY, _HAPROXY_NAMES, _split_haproxy
    elif layout := _NginxLayout.find(head):
        names, split = layout.names, layout.split
        kind = JIQ if {"backend_time", "wait"} <= set(names) else NGINX
    else:
        return None
    sample = [cells for line in head if (cells := split(line, range(len(names))))]
    if kind == NGINX:
        _name_timers(names, sample)

    def read(columns: Sequence[int]) -> Rows:
        nothing = [""] * len(columns)
        for number, line in enumerate(chain(head, rest), 1):
            if not line.isspace():
                yield number, split(line, columns) or nothing

    return Table(kind, names, sample, read)


def total_of_attempts(cell: str) -> str:
    """nginx lists a time for each backend that it tried."""
    if not _ATTEMPTS.fullmatch(cell):
        return cell
    timers = _TIMER.findall(cell)
    return f"{sum(map(float, timers)):.3f}" if timers else ""


def _split_haproxy(line: str, columns: Sequence[int]) -> list[str] | None:
    if match := _HAPROXY_LINE.search(line):
        return [cell if (cell := match[column + 1]) != "-1" else "" for column in columns]
    return None


class _NginxLayout:
    """Fields in a fixed order, some of them written `key=value`."""

    def __init__(self, fields: list[str], date_at: int) -> None:
        self._date_at = date_at
        self._keys = [match[0] if (match := _KEY.match(field)) else "" for field in fields]
        self.names = [key[:-1] for key in self._keys]
        self.names[date_at] = "time_local"
        self._usual = re.compile(" ".join(map(_like, fields, self._keys)) + r"\s*")

    @classmethod
    def find(cls, head: list[str]) -> "_NginxLayout | None":
        for line in head:
            if _REQUEST.search(line) or re.search(r"\[\d\d/\w{3}/\d{4}:", line):
                fields = _FIELD.findall(line)
                if (date_at := _date_position(fields)) is not None and 2 < len(fields) < 200:
                    return cls(fields, date_at)
        return None

    def split(self, line: str, columns: Sequence[int]) -> list[str] | None:
        # One match for a line shaped like the first is thrice as fast as finding each field.
        if usual := self._usual.fullmatch(line):
            return [_cell(usual[column + 1]) for column in columns]
        fields: list[str] = _FIELD.findall(line)
        shift = 0
        if len(fields) != len(self._keys):
            # A user's name, before the date, may hold spaces.
            if (date_at := _date_position(fields)) is None:
                return None
            shift = date_at - self._date_at
        elif not _DATE.match(fields[self._date_at]):
            return None
        cells = []
        for column in columns:
            field = fields[column + shift] if 0 <= column + shift < len(fields) else ""
            if key := self._keys[column]:
                if not field.startswith(key):
                    field = next((each for each in fields if each.startswith(key)), "")
                field = field[len(key) :]
            cells.append(_cell(field.strip('"[]')))
        return cells


def _like(field: str, key: str) -> str:
    """A pattern for fields with the same key and the same marks around the value."""
    mark = field[len(key) :][:1]
    return re.escape(key) + {'"': r'"([^"]*+)"', "[": r"\[([^\]]*+)\]"}.get(mark, r"([^ ,\n]++)")


def _cell(text: str) -> str:
    return "" if text == "-" else total_of_attempts(text) if " " in text else text


def _date_position(fields: list[str]) -> int | None:
    """Syslog may put a date of its own in front, which has no brackets."""
    dates = [index for index, field in enumerate(fields) if _DATE.match(field)]
    return min(dates, key=lambda index: fields[index][0] != "[", default=None)


def _name_timers(names: list[str], sample: list[list[str]]) -> None:
    """A log does not say which bare number is which, but nginx's timers nest.

    The longest is $request_time, and the next $upstream_response_time.
    """
    if not sample:
        raise UsageError("no line of this log has the same fields as the first; check its format")
    timers = {}
    for column, name in enumerate(names):
        cells = [row[column] for row in sample if row[column]]
        if cells and not name and all(map(_EPOCH_TIME.fullmatch, cells)):
            names[column] = "msec"
        elif cells and not name and 2 * sum(bool(_TIMER.fullmatch(c)) for c in cells) > len(cells):
            times = [float(cell) for cell in cells if _TIMER.fullmatch(cell)]
            timers[column] = (len(times), fmean(times))
    if not timers:
        return
    total = max(timers, key=timers.__getitem__)
    names[total] = "request_time"
    if backend := [column for column in timers if column != total]:
        names[max(backend, key=lambda column: timers[column][1])] = "upstream_response_time"
