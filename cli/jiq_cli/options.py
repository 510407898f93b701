"""Options that several commands share, so that one thing has one name and one explanation.

Each takes the keywords of `click.option` as overrides: `@options.workers(default=8)`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from jiq_cli import types
from jiq_cli.output import start_logging

_Command = TypeVar("_Command", bound=Callable[..., Any])

DEFAULT_POLICY = "jiq-borrow"


class _Shared:
    def __init__(self, *names: str, **attributes: Any) -> None:
        self._names = names
        self._attributes = attributes

    def __call__(self, **overrides: Any) -> Callable[[_Command], _Command]:
        return click.option(*self._names, **self._attributes | overrides)


def together(*decorators: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    """Several options as one decorator, listed in this order."""

    def decorate(command: _Command) -> _Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


json = _Shared(
    "--json", "as_json", is_flag=True, help="Print one JSON object, with times in seconds."
)
log_level = _Shared(
    "--log-level",
    type=types.one_of("log level", "debug", "info", "warning", "error"),
    default="info",
    expose_value=False,
    callback=lambda ctx, option, level: start_logging(level),
    help="The least important events to log on standard error.",
)

policy = _Shared(
    "--policy",
    metavar="NAME[:KEY=VALUE,...]",
    default=DEFAULT_POLICY,
    help="How a dispatcher chooses a worker, as in jiq-sq:d=3,threshold=2.",
)
policies = _Shared(
    "--policy",
    "policies",
    metavar="NAME[:KEY=VALUE,...]",
    multiple=True,
    help="A policy to run, as in jiq-sq:d=3. Repeat it for each.",
)
score = _Shared(
    "--score",
    metavar="EXPR",
    help="The expression of --policy score. The worker with the highest value wins.",
)

workers = _Shared("--workers", type=types.COUNT, default=40, help="Number of workers.")
dispatchers = _Shared("--dispatchers", type=types.COUNT, default=4, help="Number of dispatchers.")
discipline = _Shared(
    "--discipline",
    type=types.one_of("discipline", "ps", "fifo", "rr", "srpt", "spt"),
    default="ps",
    help="How a worker shares its processor among its requests.",
)
quantum = _Shared(
    "--quantum", type=types.POSITIVE_DURATION, help="The length of a turn under --discipline rr."
)
slots = _Shared(
    "--slots", type=types.COUNT, default=1, help="Requests that a worker asks for at once."
)
strict = _Shared(
    "--strict", is_flag=True, help="Make --slots a hard cap: other requests wait at dispatchers."
)
delay = _Shared("--delay", type=types.DURATION, default="0", help="One-way delay of a message.")
skew = _Shared(
    "--skew",
    type=types.NOT_NEGATIVE,
    default=0,
    help="Dispatcher i gets traffic in proportion to i^-SKEW.",
)

load = _Shared(
    "--load", type=types.LOAD, default=0.9, help="Share of the workers' capacity that is in use."
)
service = _Shared(
    "--service",
    metavar="NAME[:MEAN]",
    default="exp",
    help="Distribution of the requests' sizes, as in exp:50ms.",
)
arrivals = _Shared(
    "--arrivals",
    metavar="NAME[:KEY=VALUE,...]",
    default="poisson",
    help="When requests arrive: poisson, or bursty:peak=2,length=100.",
)
batch = _Shared("--batch", metavar="B", help="Tasks in each request.")
jobs = _Shared("--jobs", type=types.COUNT, help="Number of requests to measure.")
seed = _Shared(
    "--seed",
    type=types.whole_number(0),
    default=1,
    help="The same seed gives the same requests under every policy.",
)

sleep = together(
    click.option(
        "--sleep-after",
        type=types.DURATION,
        show_default="never",
        help="Put a worker to sleep once it has been idle this long.",
    ),
    click.option("--suspend-time", type=types.DURATION, default="10s", help="Time to fall asleep."),
    click.option("--wake-time", type=types.DURATION, default="10s", help="Time to wake."),
    click.option(
        "--watts", type=types.NOT_NEGATIVE, default=200, help="Power of a worker not asleep."
    ),
    click.option(
        "--sleep-watts", type=types.NOT_NEGATIVE, default=14, help="Power of a worker asleep."
    ),
)

secret_file = _Shared(
    "--secret-file",
    type=types.INPUT_FILE,
    help="File with the secret that dispatchers and workers share.",
)
admin_token_file = _Shared(
    "--admin-token-file",
    type=types.INPUT_FILE,
    help="File with the token that admin calls need to change anything.",
)

cluster_tls = together(
    click.option(
        "--cluster-cert",
        type=types.INPUT_FILE,
        help="PEM certificate for TLS between dispatchers and workers.",
    ),
    click.option(
        "--cluster-key",
        type=types.INPUT_FILE,
        help="Its private key, unless the certificate's file holds it.",
    ),
    click.option(
        "--cluster-ca",
        type=types.INPUT_FILE,
        show_default="--cluster-cert",
        help="The cluster's own authority; any certificate that it signed is accepted.",
    ),
)

runner = together(
    click.option(
        "--processes",
        type=types.whole_number(1, 1024),
        show_default="one per core",
        help="Simulations to run at once on this machine.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Simulate on this Dask cluster instead, as in tcp://HOST:8786. Needs the dask extra.",
    ),
)

estimate_error = _Shared(
    "--estimate-error",
    type=types.NOT_NEGATIVE,
    default=0,
    metavar="SIGMA",
    help="Each request's estimate is its size times lognormal(0, SIGMA).",
)
policy_files = _Shared(
    "--policy-file",
    "policy_files",
    type=types.INPUT_FILE,
    multiple=True,
    help="A Python file that registers policies of your own. Repeat it for each.",
)

health = together(
    click.option(
        "--health-path",
        type=types.Parsed("path", "jiq_common.net.health:parse_health_path"),
        show_default="only connect",
        help="A backend is healthy if GET of this path answers 2xx or 3xx.",
    ),
    click.option(
        "--health-interval",
        type=types.POSITIVE_DURATION,
        default="1s",
        help="Time between health checks.",
    ),
    click.option(
        "--health-timeout",
        type=types.POSITIVE_DURATION,
        default="2s",
        help="Time for a health check. Waiting behind a request does not count.",
    ),
    click.option(
        "--health-failures",
        type=types.COUNT,
        default=2,
        help="Failed checks in a row that take a backend out of service.",
    ),
)
backend_ca = _Shared(
    "--backend-ca",
    type=types.INPUT_FILE,
    show_default="the system's",
    help="PEM file of the authorities that vouch for https backends.",
)
guard = _Shared(
    "--guard",
    is_flag=True,
    help="Under srpt and spt, double the estimate of a request that outruns it.",
)
queue_limit = _Shared(
    "--queue-limit",
    type=types.whole_number(0),
    default=1024,
    help="Requests that may wait for a slot at each dispatcher.",
)
queue_timeout = _Shared(
    "--queue-timeout",
    type=types.DURATION,
    default="60s",
    help="The longest that a request may wait for a slot.",
)
