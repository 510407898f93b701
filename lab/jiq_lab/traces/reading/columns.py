"""This module finds what the names of columns say about them, in a file of no known format."""

import re
from collections.abc import Container
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise

from jiq_common.errors import UsageError, unknown_name
from jiq_lab.traces.reading.common_log import COMMON_LOG
from jiq_lab.traces.reading.days import is_day
from jiq_lab.traces.reading.numbers import UNIT_WORDS, is_number, rough_value
from jiq_lab.traces.reading.stamps import has_day, is_stamp
from jiq_lab.traces.reading.table import Table


class Measure(Enum):
    WORK = "the backend's own time"
    ELAPSED = "a time that may include waiting"
    COUNT = "tokens or bytes"
    UNKNOWN = "a number"


# Names are compared without case, punctuation or unit, and each list is in order of preference.
_STARTS = str.split(
    "arrival arrivaltime arrivedat arrived start starttime startedat started starttimestamp "
    "requestdate submittime submitted receivedat createdat"
)
_ENDS = str.split(
    "msec timeiso8601 timelocal end endtime endedat endtimestamp finish finishtime finished "
    "finishedat completed completedat completiontime"
)
_TIMES = [*_STARTS, "msec", "timestamp", "datetime", "time", "ts", "t", "epoch", *_ENDS, "date"]
_MEASURES = {
    Measure.WORK: str.split(
        "backendtime upstreamresponsetime urt upstreamtime servicetime service work "
        "processingtime targetprocessingtime executiontime runtime cputime"
    ),
    Measure.ELAPSED: str.split(
        "requesttime rt duration requestduration responsetime latency elapsed elapsedtime "
        "timetaken totaltime"
    ),
    Measure.UNKNOWN: ["size", "jobsize"],
    Measure.COUNT: str.split(
        "generatedtokens outputtokens completiontokens responsetokens outputlength tokens "
        "totaltokens bytes"
    ),
}
_SIZES = [name for names in _MEASURES.values() for name in names]
_NGINX_TIMERS = {"requesttime", "rt", "upstreamresponsetime", "urt"}
_LOGGERS_OWN = {"level", "severity", "levelname"}
_EPOCH_FROM = 6e8


@dataclass(frozen=True)
class Meaning:
    measure: Measure
    unit: str | None
    """The unit of time that the name or the format states."""


def time_column(table: Table, wanted: str | None) -> int:
    if wanted:
        return named(table, wanted)
    readable = [column for column in range(len(table.names)) if _holds_times(table, column)]
    if (known := _preferred(table, readable, _TIMES)) is not None:
        return known
    clocks = [column for column in readable if _holds_clock_times(table, column)]
    rising = [column for column in readable if _rises(table, column)]
    for candidates in (clocks, rising):
        if len(candidates) == 1:
            return candidates[0]
    raise cannot_tell(table, "arrival times", "--time-column")


def size_column(table: Table, wanted: str | None, times: int) -> int:
    if wanted:
        if (column := named(table, wanted)) == times:
            raise UsageError(f"{table.label(times)} holds the times; give another --size-column")
        return column
    amounts = [column for column in _amounts(table) if column != times]
    if (known := _preferred(table, amounts, _SIZES)) is not None:
        return known
    if table.kind == COMMON_LOG:
        # The first is the client's address, which can pass for a number.
        others = [c for c in amounts if c and table.names[c] not in ("status", "body_bytes_sent")]
        choice = f", or give --size-unit and --size-column, one of {_examples(table, others)}"
        raise UsageError(
            "no field of this log is known to say how long a request took; add that to its format "
            "(nginx: $host $msec $request_time $upstream_response_time $upstream_addr; Apache: %D; "
            f"gunicorn: %(L)s){choice * bool(others)}"
        )
    for column, name in enumerate(table.names):
        if _key(name) in _SIZES and column != times:
            raise UsageError(f"{table.label(column)} holds no sizes; give another --size-column")
    if len(amounts) == 1 and _key(table.names[amounts[0]]) not in ("status", "id", "statuscode"):
        return amounts[0]
    raise cannot_tell(table, "sizes", "--size-column")


def day_column(table: Table, times: int) -> int | None:
    """This returns the column of dates that goes with a column of times of day."""
    if not _mostly([is_stamp(cell) and not has_day(cell) for cell in table.values(times)]):
        return None
    days = (c for c in range(len(table.names)) if _mostly(list(map(is_day, table.values(c)))))
    return next(days, None)


def end_column(table: Table, times: int) -> int | None:
    """This returns the column of ends that goes with one of starts, unless another says how
    long each took.
    """
    if _key(table.names[times]) not in _STARTS:
        return None
    timers = [*_MEASURES[Measure.WORK], *_MEASURES[Measure.ELAPSED]]
    timer = _preferred(table, _amounts(table), timers)
    known = None if timer is None else meaning(table, timer)
    if known and (known.unit or known.measure is Measure.WORK):
        return None
    return _preferred(table, [c for c in range(len(table.names)) if _holds_times(table, c)], _ENDS)


def marks_end(table: Table, times: int) -> bool:
    """nginx stamps a request when it ends, and so does any logger that knows how long it took."""
    key = _key(table.names[times])
    if key in _STARTS:
        return False
    timers = {_key(table.names[column]) for column in _amounts(table)}
    logged = _is_a_loggers(table) and timers & {*_MEASURES[Measure.ELAPSED]}
    return key in _ENDS or bool(timers & _NGINX_TIMERS or logged)


def _is_a_loggers(table: Table) -> bool:
    return bool(_LOGGERS_OWN & set(map(_key, table.names)))


def has_unknown_name(table: Table, column: int) -> bool:
    """This tells whether it has a name, and that is not one for a size."""
    return bool(table.names[column]) and _key(table.names[column]) not in _SIZES


def elapsed_column(table: Table) -> int | None:
    """This returns how long each request took in all."""
    return _preferred(table, _amounts(table), _MEASURES[Measure.ELAPSED])


def status_column(table: Table) -> int | None:
    column = called(table, "status statuscode httpstatus responsecode scstatus")
    cells = [] if column is None else table.values(column)
    return column if _mostly([100 <= rough_value(cell) < 600 for cell in cells]) else None


def called(table: Table, names: str) -> int | None:
    keys = list(map(_key, table.names))
    return next((keys.index(name) for name in names.split() if name in keys), None)


def meaning(table: Table, column: int) -> Meaning:
    key, words = _key(table.names[column]), _words(table.names[column])
    if {"tokens", "token", "bytes", "length"} & set(words) or key in _MEASURES[Measure.COUNT]:
        return Meaning(Measure.COUNT, None)
    unit = UNIT_WORDS.get(words[-1]) if len(words) > 1 else None
    if key in ("upstreamresponsetime", "urt") or (key in _NGINX_TIMERS and _is_nginxs(table)):
        unit = unit or "s"
    measures = (measure for measure, names in _MEASURES.items() if key in names)
    return Meaning(next(measures, Measure.UNKNOWN), "s" if key == "msec" else unit)


def _is_nginxs(table: Table) -> bool:
    """Others call a timer `request_time` too, in other units, but only nginx has these."""
    return any(_key(name).startswith(("upstream", "urt", "remoteaddr")) for name in table.names)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _key(name: str) -> str:
    words = _words(name.rpartition(".")[2] or name)
    while len(words) > 1 and (words[-1] in UNIT_WORDS or words[-1] in ("utc", "in")):
        words.pop()
    return "".join(words)


def named(table: Table, wanted: str) -> int:
    for fold in (str, lambda name: "".join(_words(name))):
        found = [c for c, name in enumerate(table.names) if name and fold(name) == fold(wanted)]
        if len(found) > 1:
            raise _twins(table, found)
        if found:
            return found[0]
    if re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    if wanted.isdecimal() or not any(table.names):
        raise UsageError(
            f"there is no column {wanted[:60]!r}; give a number from 1 to {len(table.names)}"
        )
    names = [name.strip()[:60] for name in table.names if name and name.isprintable()]
    raise unknown_name("column", wanted, names[:40])


def _preferred(table: Table, columns: list[int], names: list[str]) -> int | None:
    for name in names:
        found = [column for column in columns if _key(table.names[column]) == name]
        if len(found) > 1:
            raise _twins(table, found)
        if found:
            return found[0]
    return None


def _twins(table: Table, columns: list[int]) -> UsageError:
    return UsageError(
        f"columns {columns[0] + 1} and {columns[1] + 1} are both called {table.label(columns[0])}; "
        "give --time-column or --size-column by number"
    )


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags) > 0


def _holds_times(table: Table, column: int) -> bool:
    return _mostly([is_number(cell) or is_stamp(cell) for cell in table.values(column)[:50]])


def _holds_clock_times(table: Table, column: int) -> bool:
    cells = table.values(column)[:50]
    return _mostly([is_stamp(cell) or rough_value(cell) > _EPOCH_FROM for cell in cells])


def _rises(table: Table, column: int) -> bool:
    """Row numbers rise too, but always by one."""
    steps = {b - a for a, b in pairwise(map(rough_value, table.values(column)))}
    return all(step >= 0 for step in steps) and steps not in ({0}, {1}, set())


def _amounts(table: Table) -> list[int]:
    return [
        column
        for column in range(len(table.names))
        if _mostly(list(map(is_number, table.values(column)[:50])))
        and not _holds_clock_times(table, column)
    ]


def cannot_tell(table: Table, what: str, option: str) -> UsageError:
    return UsageError(
        f"cannot tell which column holds the {what}; give {option}, one of {_examples(table)}"
    )


def _examples(table: Table, among: Container[int] | None = None) -> str:
    return ", ".join(
        f"{column + 1}{f' {table.label(column)}' if name else ''} ({cells[0][:30]!r})"
        for column, name in enumerate(table.names[:30])
        if (among is None or column in among) and (cells := table.values(column))
    )
