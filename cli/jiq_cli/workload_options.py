"""The options that name a trace or a pool, for every command that takes one."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jiq_cli import types
from jiq_cli.config.sources import was_given
from jiq_cli.options import together
from jiq_common.errors import UsageError
from jiq_common.workload.trace_settings import TIME_MARKS, TIME_UNITS, TraceSettings

if TYPE_CHECKING:
    from jiq_common.workload.pools import Pool

_TRACE_DETAILS = [name for name in TraceSettings.__annotations__ if name != "path"]

_trace = together(
    click.option(
        "--trace",
        type=types.INPUT_FILE,
        help="Replay this file's requests: CSV, TSV, JSON Lines, or an nginx, HAProxy or jiq log.",
    ),
    click.option(
        "--time-column", metavar="NAME|N", help="The trace's column of times, if not guessed."
    ),
    click.option(
        "--size-column", metavar="NAME|N", help="The trace's column of sizes, if not guessed."
    ),
    click.option(
        "--time-unit",
        type=types.one_of("unit", *TIME_UNITS),
        help="The unit of the trace's times, if they are bare numbers.",
    ),
    click.option(
        "--size-unit",
        type=types.one_of("unit", *TIME_UNITS),
        help="The unit of the trace's sizes, if they are bare numbers.",
    ),
    click.option(
        "--time-marks",
        type=types.one_of("meaning of a time", *TIME_MARKS),
        help="Whether the trace stamps a request's start or its end, if not guessed.",
    ),
    click.option(
        "--mean-service",
        type=types.POSITIVE_DURATION,
        help="Scale the trace's sizes, tokens or bytes for instance, to this mean.",
    ),
    click.option(
        "--speed-up",
        type=types.POSITIVE,
        default=1,
        help="Divide the times between the trace's arrivals by this.",
    ),
)


def trace_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds --trace and its companions, and passes them on as `trace: TraceSettings | None`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        path = given.pop("trace")
        details = {name: given.pop(name) for name in _TRACE_DETAILS}
        if path is not None:
            return command(trace=TraceSettings(path, **details), **given)
        for name in filter(was_given, _TRACE_DETAILS):
            raise UsageError(f"--{name.replace('_', '-')} describes a trace; give --trace FILE too")
        return command(trace=None, **given)

    return _trace(gathered)


pool_options = together(
    click.option(
        "--pool",
        type=types.one_of("pool", "global", "line", "ring"),
        help="Confine each job to --degree workers: any, or neighbours on a line or a ring.",
    ),
    click.option(
        "--degree", type=types.COUNT, show_default="2", help="Workers that each job may use."
    ),
    click.option(
        "--pool-file",
        type=types.INPUT_FILE,
        help="A TOML file of workers and of the classes of jobs that may use them.",
    ),
)


def pool_from(
    shape: str | None, workers: int, degree: int | None, path: Path | None
) -> "Pool | None":
    from jiq_common.workload.pool_file import read_pool_file
    from jiq_common.workload.pools import RegularPool

    if shape and path:
        raise UsageError("--pool and --pool-file both describe the pool; give only one")
    if degree and not shape:
        raise UsageError("--degree belongs to --pool; give --pool global, line or ring too")
    if shape:
        return RegularPool(shape, workers, degree or min(2, workers))
    return read_pool_file(path) if path else None
