"""How a trace is to be read, as the user says it."""

import math
from dataclasses import dataclass
from pathlib import Path

from jiq_common.errors import UsageError, unknown_name

TIME_UNITS = ("ns", "us", "ms", "s", "min", "h", "d")
TIME_MARKS = ("start", "end")


@dataclass(frozen=True)
class TraceSettings:
    """What is None is taken from the file."""

    path: Path
    time_column: str | None = None
    """A name, or a number counted from 1."""
    size_column: str | None = None
    time_unit: str | None = None
    size_unit: str | None = None
    time_marks: str | None = None
    """Whether a time is that of a request's `start` or `end`."""
    mean_service: float | None = None
    """Scale the sizes to this mean, in seconds."""
    speed_up: float = 1.0
    """Divide the times between arrivals by this. Sizes stay as they are."""

    def __post_init__(self) -> None:
        for unit in (self.time_unit, self.size_unit):
            if unit is not None and unit not in TIME_UNITS:
                raise unknown_name("unit", unit, TIME_UNITS)
        if self.time_marks is not None and self.time_marks not in TIME_MARKS:
            raise unknown_name("meaning of a time", self.time_marks, TIME_MARKS)
        if not 1e-9 <= self.speed_up <= 1e9:
            raise UsageError(f"--speed-up is {self.speed_up:g}; give a number from 1e-9 to 1e9")
        if self.mean_service is not None and not 0 < self.mean_service < math.inf:
            raise UsageError("--mean-service must be above 0; write it like 50ms or 2s")
