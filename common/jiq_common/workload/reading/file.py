"""From a file to arrival times and sizes, with an account of how it was read."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO

import numpy as np

from jiq_common.errors import UsageError
from jiq_common.text_files import open_text
from jiq_common.workload.reading import columns
from jiq_common.workload.reading.columns import Measure
from jiq_common.workload.reading.delimited import delimited_table
from jiq_common.workload.reading.json_lines import json_table
from jiq_common.workload.reading.logs import log_table
from jiq_common.workload.reading.numbers import SECONDS_PER, Floats, read_numbers
from jiq_common.workload.reading.stamps import is_stamp, read_stamps
from jiq_common.workload.reading.table import SAMPLE_LINES, Column, Table
from jiq_common.workload.trace_settings import TraceSettings

MAX_ROWS = 20_000_000
MAX_LINE = 4 * 2**20
_EPOCH_SECONDS = (6e8, 4.2e9)
"""1989 to 2103."""
_SPREADSHEET_DAYS = (36_526, 73_051)
"""2000 to 2100."""
_LONGEST_PLAUSIBLE_MEAN = 3600.0


@dataclass
class Reading:
    """The requests in order of arrival, the first at 0."""

    times: Floats = field(default_factory=lambda: np.empty(0))
    sizes: Floats = field(default_factory=lambda: np.empty(0))
    in_seconds: bool = True
    """False if the sizes are tokens, bytes or the like."""
    kind: str = ""
    about_times: str = ""
    size_label: str = ""
    size_unit: str | None = None
    """None if neither the file nor the user named one."""
    warnings: list[str] = field(default_factory=list)


def read_file(settings: TraceSettings) -> Reading:
    with open_text(settings.path) as file:
        try:
            lines = _lines(file)
            head = list(islice(lines, SAMPLE_LINES))
            table = json_table(head, lines) or log_table(head, lines)
            return _read(table or delimited_table(head, lines), settings)
        except UsageError as error:
            raise UsageError(f"{settings.path}: {error}") from error


def _lines(file: IO[str]) -> Iterator[str]:
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise UsageError(f"a line is over {MAX_LINE:,} characters; write one request a line")
        # Files that were joined have a byte-order mark at each seam, and DOS ends one with Ctrl-Z.
        if line[0] not in "\ufeff\x1a":
            yield line
        else:
            yield line[1:] or "\n"


def _read(table: Table, settings: TraceSettings) -> Reading:
    time_at = columns.time_column(table, settings.time_column)
    size_at = columns.size_column(table, settings.size_column, time_at)
    day_at = columns.day_column(table, time_at)
    marks = settings.time_marks or ("end" if columns.marks_end(table, time_at) else "start")
    elapsed_at = columns.elapsed_column(table, size_at) if marks == "end" else None
    cells = _collect(table, [c for c in (time_at, size_at, day_at, elapsed_at) if c is not None])
    if day_at is not None:
        joined = zip(cells[day_at].cells, cells[time_at].cells, strict=True)
        cells[time_at].cells[:] = [f"{day.strip()} {time.strip()}" for day, time in joined]

    reading = Reading(kind=table.kind, size_label=table.label(size_at))
    times, on_a_clock = _times(table, time_at, cells[time_at], settings, reading)
    sizes, reading.size_unit = _amounts(table, size_at, cells[size_at], settings.size_unit)
    complete = _complete_rows(times, sizes, cells[time_at], reading)
    _judge_sizes(table, size_at, sizes[complete], reading)

    elapsed = np.zeros_like(times)
    if elapsed_at is not None:
        elapsed = sizes
        if elapsed_at != size_at:
            elapsed = np.nan_to_num(_amounts(table, elapsed_at, cells[elapsed_at], None)[0])
        elif not reading.in_seconds:
            raise UsageError(
                f"{table.label(time_at)} marks the end of each request, and no column says how "
                "long it took; give --time-marks start to use these times as they are"
            )
        reading.about_times += f", moved back by {table.label(elapsed_at)} from end to start"
    _put_in_order(times[complete], sizes[complete], elapsed[complete], on_a_clock, reading)
    return reading


def _collect(table: Table, wanted: list[int]) -> dict[int, Column]:
    wanted = list(dict.fromkeys(wanted))
    lines = array("q")
    cells: list[str] = []
    for line, row in islice(table.read(wanted), MAX_ROWS + 1):
        lines.append(line)
        cells += row
    if len(lines) > MAX_ROWS:
        raise UsageError(f"it has more than {MAX_ROWS:,} rows; give a part of it")
    return {
        column: Column(table.label(column), cells[i :: len(wanted)], lines)
        for i, column in enumerate(wanted)
    }


def _times(
    table: Table, position: int, column: Column, settings: TraceSettings, reading: Reading
) -> tuple[Floats, bool]:
    """Seconds, and whether they were read off a clock and not counted from the start."""
    sample = table.values(position)[:50]
    if 2 * sum(map(is_stamp, sample)) > len(sample):
        reading.about_times = f"{column.label}, as dates"
        return read_stamps(column), True
    values, in_seconds = read_numbers(column, False, table.decimal_comma)
    known = values[~np.isnan(values)]
    if not known.size:
        raise UsageError(f"{column.label} is empty; give another --time-column")
    middle = np.median(known)
    low, high = _EPOCH_SECONDS
    epoch_units = (u for u in ("s", "ms", "us", "ns") if low < middle * SECONDS_PER[u] < high)
    stated = columns.meaning(table, position).unit
    unit = "s" if in_seconds else settings.time_unit or next(epoch_units, stated)
    if unit is None:
        first, last = _SPREADSHEET_DAYS
        if first < known.min() and known.max() < min(last, known.min() + 60) and (known % 1).any():
            raise UsageError(
                f"{column.label} may count days, as spreadsheets do; give --time-unit d or s"
            )
        if not (known % 1).any():
            reading.warnings.append(
                f"{column.label} names no unit, and is read as seconds; give --time-unit if not"
            )
    seconds = values * SECONDS_PER[unit or "s"]
    since_1970 = bool(low < middle * SECONDS_PER[unit or "s"] < high)
    if since_1970 and (strays := np.flatnonzero((seconds < low) | (seconds > high))).size:
        raise column.mistake(strays[0], f"is not in {unit} since 1970 like the rest; correct it")
    reading.about_times = f"{column.label}, in {unit or 's'}{' since 1970' * since_1970}"
    return seconds, since_1970


def _amounts(
    table: Table, position: int, column: Column, unit: str | None
) -> tuple[Floats, str | None]:
    """In seconds if a unit is known, which is returned too."""
    meaning = columns.meaning(table, position)
    counts = meaning.measure is Measure.COUNT
    values, in_seconds = read_numbers(column, counts, table.decimal_comma)
    if (negative := np.flatnonzero(values < 0)).size:
        raise column.mistake(negative[0], "is negative; correct or remove the row")
    unit = "s" if in_seconds else unit or meaning.unit
    return values * SECONDS_PER[unit or "s"], unit


def _judge_sizes(table: Table, position: int, sizes: Floats, reading: Reading) -> None:
    measure, label = columns.meaning(table, position).measure, reading.size_label
    if not sizes.any():
        raise UsageError(f"every size in {label} is 0; give another --size-column")
    implausible = measure is Measure.UNKNOWN and sizes.mean() > _LONGEST_PLAUSIBLE_MEAN
    reading.in_seconds = bool(reading.size_unit) or not (measure is Measure.COUNT or implausible)
    if measure is Measure.ELAPSED:
        reading.warnings.append(
            f"{label} may include waiting, which overstates the work; "
            "give the backend's own time as --size-column if you have it"
        )


def _complete_rows(times: Floats, sizes: Floats, column: Column, reading: Reading) -> "np.ndarray":
    incomplete = np.isnan(times) | np.isnan(sizes)
    left_out = int(incomplete.sum())
    if len(times) - left_out < 2:
        raise UsageError("it has fewer than two requests with a time and a size; give more")
    if left_out:
        reading.warnings.append(
            f"left out {left_out:,} of {len(times):,} rows for lack of a time or a size, "
            f"the first on line {column.lines[int(incomplete.argmax())]}"
        )
    return ~incomplete


def _put_in_order(
    times: Floats, sizes: Floats, elapsed: Floats, on_a_clock: bool, reading: Reading
) -> None:
    """The outcome does not depend on the order of the rows, nor on how the times were written."""
    times = (times - times.min()).round(6)
    order = np.lexsort((elapsed, sizes, times))
    times, sizes, elapsed = times[order], sizes[order], elapsed[order]
    shuffle = np.random.default_rng(0).random(len(times))
    if on_a_clock and not (times % 1).any() and not np.diff(times).all():
        tick = 60 if times.any() and not (times % 60).any() else 1
        times = times + tick * shuffle
        reading.warnings.append(
            f"times are whole {'seconds' if tick == 1 else 'minutes'}, so the requests of each are "
            "spread over it at random; shorter bursts are lost"
        )
    times = times - elapsed
    order = np.lexsort((shuffle, times))
    reading.times, reading.sizes = times[order] - times.min(), sizes[order]
    if reading.times[-1] <= 0:
        raise UsageError("all requests arrive at the same time; give another --time-column")
