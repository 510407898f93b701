"""`jiq load`."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from jiq_cli import options, output, types
from jiq_cli.config.sources import was_given
from jiq_cli.workload_options import trace_options
from jiq_common.errors import UsageError
from jiq_common.units import format_duration

if TYPE_CHECKING:
    from jiq_common.workload.jobs import Workload
    from jiq_loadgen.results import Summary
    from jiq_loadgen.settings import LoadSettings

DEFAULT_RATE = 10.0
DEFAULT_DURATION = 10.0
RESULT_VERSION = 1


@click.command()
@click.argument("urls", metavar="URL...", nargs=-1)
@click.option(
    "--rate",
    type=types.POSITIVE,
    show_default=f"{DEFAULT_RATE:g}",
    help="Requests a second. With --batch, tasks a second.",
)
@options.load(default=None, help="Instead of --rate: keep --workers busy for this share of time.")
@options.workers(default=None, help="Number of workers that --load refers to.")
@click.option(
    "--duration",
    type=types.POSITIVE_DURATION,
    show_default=f"{DEFAULT_DURATION:g}s; all of a trace; endless with --web",
    help="How long to measure, after the warm-up.",
)
@click.option("--warmup", type=types.DURATION, default="0", help="Load sent before measuring.")
@options.service(
    default=None, help="Give each request a size, as ?work=SECONDS, drawn as in exp:50ms."
)
@options.arrivals()
@options.estimate_error(help="Add &estimate=SECONDS, the size times lognormal(0, SIGMA).")
@options.batch(help="Post batches of B tasks, or geometric:B, to a dispatcher's batch path.")
@trace_options
@options.seed()
@options.skew(help="URL i gets traffic in proportion to i^-SKEW.")
@click.option("--method", default="GET", metavar="NAME", help="The requests' HTTP method.")
@click.option(
    "--header",
    "headers",
    type=types.Parsed("'name: value'", "jiq_loadgen.settings:parse_header"),
    multiple=True,
    help="A header for every request. Repeat it for each.",
)
@click.option("--body-file", type=types.INPUT_FILE, help="File with every request's body.")
@click.option(
    "--timeout",
    type=types.POSITIVE_DURATION,
    default="5m",
    help="A request with no whole answer by then is an error.",
)
@click.option(
    "--connection-rate",
    type=types.NOT_NEGATIVE,
    show_default="100 with one URL, else 0",
    help="Extra connections opened a second, so that a router spreads the requests.",
)
@click.option("--web", is_flag=True, help="Serve Locust's page, and run from there.")
@click.option(
    "--web-listen", type=types.TCP_ADDRESS, default="127.0.0.1:8089", help="Where the page is."
)
@click.option("--autostart", is_flag=True, help="With --web, start without being asked.")
@click.option("--generators", type=types.COUNT, default=1, help="Processes that share the rate.")
@click.option(
    "--master", type=types.TCP_ADDRESS, help="Wait here for the generators of other hosts."
)
@click.option(
    "--join", type=types.TCP_ADDRESS, help="Be one generator of the --master at this address."
)
@options.json()
def command(**given: Any) -> None:
    """Send open-loop load to a URL, through Locust.

    Requests leave at Poisson times, whether or not earlier ones have been answered. Give the
    router's URL, or that of each dispatcher.

    \b
    Example: jiq load http://127.0.0.1:8080 --rate 200 --duration 30s --service exp:50ms
    """
    from jiq_loadgen.run import join_load, run_load

    if given["join"]:
        if given["urls"]:
            raise UsageError("a generator takes its orders from the master; give --join alone")
        with _stop_on_sigterm() as stop:
            join_load(given["join"], stop)
        return
    settings = _settings(given)
    if settings.web:
        with _stop_on_sigterm() as stop:
            run_load(settings, stop=stop, on_note=output.note)
        return
    with _stop_on_sigterm() as stop, output.progress("Sending load") as update:
        result = run_load(
            settings, lambda now: update(max(now.elapsed, 0), now.total), stop, output.note
        )
    summary = result.summary
    if given["as_json"]:
        output.print_json(
            {"version": RESULT_VERSION, **asdict(summary), "interrupted": result.interrupted}
        )
    else:
        _print(summary)
    for warning in summary.warnings:
        output.warn(warning)
    if result.interrupted or 0 < summary.requests == summary.errors:
        raise click.exceptions.Exit(130 if result.interrupted else 1)


def _settings(given: dict[str, Any]) -> "LoadSettings":
    from jiq_loadgen.settings import MAX_BODY_BYTES, LoadSettings

    web, trace = given["web"], given["trace"]
    if given["autostart"] and not web:
        raise UsageError("--autostart starts the load of Locust's page; add --web")
    if given["as_json"] and web:
        raise UsageError("with --web the figures are on Locust's page; remove --json")
    body = b""
    if given["body_file"]:
        with given["body_file"].open("rb") as file:
            body = file.read(MAX_BODY_BYTES + 1)
    return LoadSettings(
        urls=given["urls"],
        workload=_workload(given),
        duration=given["duration"] or (None if web or trace else DEFAULT_DURATION),
        send_work=bool(given["service"] or trace),
        service_text=given["service"] or "",
        batched=given["batch"] is not None,
        method=given["method"].upper(),
        body=body,
        web=given["web_listen"] if web else None,
        **{name: given[name] for name in _SAME_NAMES},
    )


_SAME_NAMES = (
    *("warmup", "seed", "skew", "headers", "timeout", "connection_rate"),
    *("generators", "master", "autostart"),
)


def _workload(given: dict[str, Any]) -> "Workload":
    from jiq_common.workload.arrivals import parse_arrivals, parse_batch
    from jiq_common.workload.jobs import SyntheticWorkload
    from jiq_common.workload.service import parse_service

    if given["load"] and not given["workers"]:
        raise UsageError("--load is a share of the workers' time; say how many with --workers")
    if given["load"] and given["rate"]:
        raise UsageError("--load and --rate both set the rate; keep one")
    work_rate = given["load"] and given["load"] * given["workers"]
    if given["trace"]:
        return _trace(given, work_rate)
    if not given["service"] and (work_rate or given["estimate_error"]):
        option = "--load" if work_rate else "--estimate-error"
        raise UsageError(f"{option} needs the requests' sizes; add --service, as in exp:50ms")
    service = parse_service(given["service"] or "det")
    return SyntheticWorkload(
        service,
        work_rate / service.mean if work_rate else given["rate"] or DEFAULT_RATE,
        parse_arrivals(given["arrivals"]),
        parse_batch(1 if given["batch"] is None else given["batch"]),
        given["estimate_error"],
    )


def _trace(given: dict[str, Any], work_rate: float | None) -> "Workload":
    from jiq_common.workload.trace import load_trace

    for name in filter(was_given, ("rate", "service", "arrivals", "batch")):
        raise UsageError(f"a trace has its own times and sizes; remove --{name}")
    trace = load_trace(given["trace"], work_rate, given["estimate_error"])
    for line in trace.summary:
        output.note(line)
    return trace


@contextmanager
def _stop_on_sigterm() -> Iterator[threading.Event]:
    stop = threading.Event()
    before = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        yield stop
    finally:
        signal.signal(signal.SIGTERM, before)


def _print(summary: "Summary") -> None:
    times = (summary.mean, summary.p50, summary.p90, summary.p99, summary.max)
    output.print_table(
        ("requests", "errors", "asked/s", "sent/s", "mean", "p50", "p90", "p99", "max"),
        [
            (
                f"{summary.requests:,}",
                f"{summary.errors:,}",
                f"{summary.rate:,.1f}",
                f"{summary.achieved_rate:,.1f}",
                *(None if time is None else format_duration(time) for time in times),
            )
        ],
    )
    for kind, count in summary.error_kinds.items():
        click.echo(f"{count:,} failed: {kind}")
