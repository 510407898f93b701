"""Recorded requests, as a workload."""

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
from jiq_common.workload.reading.file import Reading, read_file
from jiq_common.workload.reading.numbers import Floats
from jiq_common.workload.trace_settings import TraceSettings

__all__ = ["Trace", "TraceSettings", "load_trace"]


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
        """How many workers of speed 1 the requests keep busy on average."""
        return self.rate * self.mean_size

    def with_work_rate(self, work_rate: float) -> "Trace":
        """The same arrivals, with the sizes scaled."""
        return replace(self, sizes=self.sizes * (work_rate / self.work_rate))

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
    """Read and scale a trace.

    `work_rate` is what `--load` asks for: the load times the workers' total speed.
    `default_work_rate` stands in for it if the sizes are not times and nothing else scales them.
    """
    check_estimate_error(estimate_error)
    if work_rate and settings.mean_service:
        raise UsageError("--load and --mean-service both scale the trace's sizes; give only one")
    reading = read_file(settings)
    trace = Trace(reading.times / settings.speed_up, reading.sizes, (), estimate_error)
    scaling = ""
    if settings.mean_service:
        trace = trace.with_work_rate(trace.rate * settings.mean_service)
        scaling = "scaled to --mean-service"
    elif work_rate:
        trace, scaling = trace.with_work_rate(work_rate), "scaled to --load"
    elif not reading.in_seconds:
        if not default_work_rate:
            raise UsageError(
                f"{settings.path}: the sizes in {reading.size_label} are not times; give "
                "--mean-service, the time that an average request takes, as in --mean-service 2s"
            )
        trace = trace.with_work_rate(default_work_rate)
        scaling = "not times, so scaled to the default --load"
    return replace(trace, summary=_summary(settings, reading, trace, scaling))


def _summary(
    settings: TraceSettings, reading: Reading, trace: Trace, scaling: str
) -> tuple[str, ...]:
    gaps, sizes = np.diff(trace.times), trace.sizes
    sped_up = f", sped up {settings.speed_up:g} times" * (settings.speed_up != 1)
    in_unit = f"in {reading.size_unit or 's'}"
    warnings = list(reading.warnings)
    if not (scaling or reading.size_unit or (reading.sizes % 1).any()):
        warnings.append(
            f"{reading.size_label} names no unit, and is read as seconds; "
            "give --size-unit or --mean-service if not"
        )
    if len(gaps) >= 100 and gaps.max() > 0.9 * trace.duration:
        warnings.append(
            f"one silence of {format_duration(gaps.max())} takes up most of the trace, and lowers "
            "its rate; look for a row with a stray time"
        )
    return (
        f"{settings.path}: {reading.kind}, {trace.count:,} requests in "
        f"{format_duration(trace.duration)}{sped_up}",
        f"  times: {reading.about_times}; {trace.rate:.4g} a second, "
        f"gaps with C² = {gaps.var() / gaps.mean() ** 2:.3g} (Poisson: 1)",
        f"  sizes: {reading.size_label}, {scaling or in_unit}; "
        f"mean {format_duration(trace.mean_size)}, longest {format_duration(sizes.max())}, "
        f"C² = {sizes.var() / trace.mean_size**2:.3g} (exponential: 1)",
        f"  work: enough to keep {trace.work_rate:.4g} workers busy",
        *(f"warning: {warning}" for warning in warnings),
    )
