"""This module presents recorded requests, as a workload."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jiq_common.errors import UsageError
from jiq_common.units import format_duration
from jiq_common.workload.jobs import (
    CHUNK_TASKS,
    JobChunk,
    check_estimate_error,
    stream,
    with_estimates,
)
from jiq_lab.traces.reading.merge import date_of, read_trace
from jiq_lab.traces.reading.numbers import Floats
from jiq_lab.traces.reading.reading import Reading
from jiq_lab.traces.reading.settings import TraceSettings

__all__ = ["Trace", "TraceSettings", "load_trace", "read_trace", "scale_trace"]


@dataclass(frozen=True, eq=False)
class Trace:
    times: Floats
    """Seconds since the first request, ascending."""
    sizes: Floats
    summary: tuple[str, ...] = ()
    """How the file was understood, and any warnings: lines to show to the user."""
    estimate_error: float = 0.0

    @property
    def count(self) -> int:
        return len(self.times)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @property
    def rate(self) -> float:
        return self.count / self.duration

    @property
    def mean_size(self) -> float:
        return float(self.sizes.mean())

    @property
    def work_rate(self) -> float:
        """This is how many workers of speed 1 the requests keep busy on average."""
        return self.rate * self.mean_size

    def with_work_rate(self, work_rate: float) -> "Trace":
        """This returns the same arrivals, with the sizes scaled."""
        return replace(self, sizes=self.sizes * (work_rate / self.work_rate))

    def sped_up(self, factor: float) -> "Trace":
        """This returns the same requests, arriving so many times as fast."""
        return replace(self, times=self.times / factor)

    def part(self, first: int, count: int) -> "Trace":
        rows = slice(first, first + count)
        return replace(self, times=self.times[rows] - self.times[first], sizes=self.sizes[rows])

    def chunks(self, seed: int) -> Iterator[JobChunk]:
        rng = stream(seed, "estimates")
        for first in range(0, self.count, CHUNK_TASKS):
            part = slice(first, first + CHUNK_TASKS)
            sizes, estimates = with_estimates(self.sizes[part], self.estimate_error, rng)
            yield JobChunk(self.times[part].tolist(), sizes, estimates, None)


def load_trace(
    settings: TraceSettings,
    work_rate: float | None = None,
    estimate_error: float = 0.0,
    default_work_rate: float | None = None,
) -> Trace:
    return scale_trace(read_trace(settings), settings, work_rate, estimate_error, default_work_rate)


def scale_trace(
    reading: Reading,
    settings: TraceSettings,
    work_rate: float | None = None,
    estimate_error: float = 0.0,
    default_work_rate: float | None = None,
) -> Trace:
    """`work_rate` is what `--load` asks for: the load times the workers' capacity.

    `default_work_rate` stands in for it if the sizes are not times and nothing else scales them.
    """
    check_estimate_error(estimate_error)
    if work_rate and settings.mean_service:
        raise UsageError("--load and --mean-service both scale the trace's sizes; give only one")
    account = reading.account
    trace = Trace(reading.times / settings.speed_up, reading.sizes, (), estimate_error)
    scaling = ""
    if settings.mean_service:
        trace = trace.with_work_rate(trace.rate * settings.mean_service)
        scaling = "scaled to --mean-service"
    elif work_rate:
        trace, scaling = trace.with_work_rate(work_rate), "scaled to --load"
    elif not account.in_seconds:
        if not default_work_rate:
            raise UsageError(
                f"{settings.name}: the sizes in {account.size_label} are not times; give "
                "--mean-service, the time that an average request takes, as in --mean-service 2s"
            )
        trace = trace.with_work_rate(default_work_rate)
        scaling = "not times, so scaled to the default --load"
    elif account.size_doubt:
        raise UsageError(f"{settings.name}: {account.size_doubt}")
    # Beside sizes in real seconds, the unit of the times decides the load.
    real_sizes = settings.mean_service or (account.size_unit and not scaling)
    by_hand = trace.count < 100 and reading.times[-1] < 5 * trace.count
    if account.time_doubt and real_sizes and not by_hand:
        raise UsageError(
            f"{settings.name}: {account.time_doubt}, and its whole numbers may be seconds or ms; "
            "give --time-unit"
        )
    return replace(trace, summary=_summary(settings, reading, trace, scaling))


def _summary(
    settings: TraceSettings, reading: Reading, trace: Trace, scaling: str
) -> tuple[str, ...]:
    account, gaps, sizes = reading.account, np.diff(trace.times), trace.sizes
    files = f"{reading.files:,} files, " * (reading.files > 1)
    start = f" from {date_of(reading, 0)}" * reading.on_a_clock
    sped_up = f", sped up {settings.speed_up:g} times" * (settings.speed_up != 1)
    others = f"; {reading.not_selected:,} more were not selected" * bool(reading.not_selected)
    return (
        f"{settings.name}: {files}{account.kind}, {trace.count:,} requests in "
        f"{format_duration(trace.duration)}{start}{sped_up}{others}",
        f"  times: {account.about_times}; {trace.rate:.4g} a second, {_burstiness(gaps)}",
        f"  sizes: {account.size_label}, {scaling or 'in ' + (account.size_unit or 's')}; "
        f"mean {format_duration(trace.mean_size)}, standard deviation "
        f"{format_duration(float(sizes.std()))}, longest {format_duration(sizes.max())}",
        f"  work: enough to keep {trace.work_rate:.4g} cores busy",
        *(f"warning: {warning}" for warning in _warnings(reading, trace, bool(scaling))),
    )


def _burstiness(gaps: Floats) -> str:
    """It compares the gaps' variance with that of a Poisson stream of the same rate."""
    ratio = float((gaps / gaps.mean()).var())
    if ratio > 1.5:
        return f"{ratio:,.1f} times as bursty as random arrivals"
    return "steadier than random arrivals" if ratio < 0.7 else "about as bursty as random arrivals"


def _warnings(reading: Reading, trace: Trace, scaled: bool) -> Iterator[str]:
    account = reading.account
    if account.time_doubt:
        yield f"{account.time_doubt}, and is read as seconds; give --time-unit if not"
    yield from account.warnings
    for reason, (count, place) in reading.left_out.items():
        yield f"left out {count:,} of {reading.rows:,} rows {reason}, the first on {place}"
    sizes = reading.sizes
    if not (scaled or account.size_unit) and (np.median(sizes) >= 1 or not (sizes % 1).any()):
        yield (
            f"{account.size_label} names no unit, and is read as seconds; "
            "give --size-unit or --mean-service if not"
        )
    silence = np.diff(trace.times).max()
    if trace.count > 100 and silence > 0.9 * trace.duration:
        yield (
            f"one silence of {format_duration(silence)} takes up most of the trace, and lowers "
            "its rate; look for a row with a stray time"
        )
