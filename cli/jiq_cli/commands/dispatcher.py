"""`jiq dispatcher`."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from jiq_cli import options, types
from jiq_cli.config.sources import rereader
from jiq_cli.relay_options import edge_options, relay_options, relay_settings
from jiq_common.core.settings import DispatcherSettings as Core

if TYPE_CHECKING:
    from jiq_dispatcher.settings import Settings


_addresses = options.together(
    click.option(
        "--listen", type=types.ADDRESS, default="127.0.0.1:8080", help="Where clients connect."
    ),
    click.option(
        "--control",
        type=types.ADDRESS,
        show_default="127.0.0.1:7070",
        help="Where workers and other dispatchers connect. Beyond loopback it needs --secret-file.",
    ),
    click.option(
        "--admin", type=types.ADDRESS, help="Serve /metrics, /healthz, /readyz and /state here."
    ),
    click.option(
        "--name", metavar="NAME", show_default="HOSTNAME:PORT", help="Unique in the cluster."
    ),
    click.option(
        "--peer",
        "peers",
        type=types.ADDRESS,
        multiple=True,
        help="Another dispatcher's --control address, or a DNS name for many. "
        "Needed only for those that share no worker with this one.",
    ),
    click.option(
        "--backend",
        "backends",
        type=types.Parsed("[label,...=]url", "jiq_dispatcher.settings:parse_backend"),
        multiple=True,
        help="Balance over plain servers, with no workers. Repeat it for each.",
    ),
)

_balancing = options.together(
    options.policy(default=None, show_default="jiq-borrow; least-conn with --backend"),
    options.score(),
    options.policy_files(),
    options.strict(),
    click.option(
        "--route",
        "routes",
        type=types.parsed_table("jiq_dispatcher.routes:parse_route"),
        multiple=True,
        help="Match by host, path, method or header; set pool, hash, degree or slot-free. "
        "As in path=/health,slot-free. The first match wins.",
    ),
    click.option(
        "--websocket-slot",
        type=types.one_of("choice", "hold", "release"),
        default="hold",
        help="Whether a WebSocket keeps its slot once it is open.",
    ),
    options.queue_limit(),
    options.queue_timeout(),
    click.option(
        "--probe-timeout",
        type=types.POSITIVE_DURATION,
        default=f"{Core.probe_timeout:g}s",
        help="How long a probing policy waits for the workers' answers.",
    ),
)

_faults = options.together(
    click.option(
        "--retries",
        type=types.whole_number(0, 100),
        default=Core.retries,
        help="Times to repeat an idempotent request whose connection broke.",
    ),
    click.option(
        "--retry-budget",
        type=types.SHARE,
        default=Core.retry_budget,
        help="Such repeats, as a share of all requests, at most.",
    ),
    click.option(
        "--eject-after",
        type=types.whole_number(0),
        default=Core.eject_after,
        help="Eject a worker after this many failures in a row; 0 for never.",
    ),
    click.option(
        "--eject-time",
        type=types.POSITIVE_DURATION,
        default=f"{Core.eject_time:g}s",
        help="How long for. It doubles with each ejection in a row.",
    ),
    click.option(
        "--eject-share",
        type=types.SHARE,
        default=Core.eject_share,
        help="The share of a pool that may be ejected at once.",
    ),
    click.option(
        "--slow-start",
        type=types.DURATION,
        default=f"{Core.slow_start:g}s",
        help="Time over which a new or returning worker is eased in.",
    ),
    click.option(
        "--max-requests",
        type=types.COUNT,
        default=10_000,
        help="Answer 503 while this many requests are waiting or in flight.",
    ),
    click.option(
        "--drain-timeout",
        type=types.DURATION,
        default="30s",
        help="After SIGTERM, how long requests may take to finish.",
    ),
)

_batches = options.together(
    click.option(
        "--batch-path", metavar="PATH", help="Take JSON lists of tasks at this path, like /batch."
    ),
    click.option(
        "--batch-window",
        type=types.DURATION,
        default="0",
        help="Gather the single requests that come within this time into a batch.",
    ),
    click.option("--max-batch-tasks", type=types.COUNT, default=1000, help="Tasks in a batch."),
    click.option(
        "--max-batch-bytes",
        type=types.COUNT,
        default=16 * 1024 * 1024,
        help="Bytes in a batch, and in its results.",
    ),
)

_edge = options.together(
    click.option(
        "--tls-cert",
        type=types.INPUT_FILE,
        help="Serve HTTPS with this PEM certificate chain, read again whenever it changes.",
    ),
    click.option(
        "--tls-key",
        type=types.INPUT_FILE,
        help="Its private key, unless the certificate's file holds it.",
    ),
    click.option(
        "--access-log",
        type=click.Path(dir_okay=False, allow_dash=True),
        help="Append a line for each request to this file, or to standard output for -.",
    ),
    click.option(
        "--access-log-format",
        type=types.one_of("format", "common", "json"),
        default="common",
        help="The access log's format.",
    ),
    click.option(
        "--server-timing",
        is_flag=True,
        help="Show clients the time waited and the worker chosen, in a Server-Timing header.",
    ),
)


@click.command()
@_addresses
@_balancing
@_faults
@options.health
@_batches
@_edge
@edge_options
@relay_options
@options.secret_file()
@options.admin_token_file()
@options.cluster_tls
@options.backend_ca()
@options.log_level()
def command(**given: Any) -> None:
    """Take HTTP requests and choose a worker for each.

    Workers join by dialing the --control port. With --backend it needs none, and balances from its
    own counts. SIGHUP reloads the configuration, and SIGTERM drains.
    """
    from jiq_common.net.loop import run
    from jiq_dispatcher.server import serve

    reread = rereader()
    run(serve(settings_from(given), lambda: settings_from(reread())))


def settings_from(given: dict[str, Any]) -> "Settings":
    from jiq_common.core.policies.spec import with_score
    from jiq_common.net.health import HealthSettings
    from jiq_dispatcher.settings import STATIC_POLICY, Settings

    def fields_of(settings: Any) -> dict[str, Any]:
        return {field.name: given[field.name] for field in fields(settings) if field.name in given}

    policy = given["policy"] or (STATIC_POLICY if given["backends"] else options.DEFAULT_POLICY)
    given = given | {"policy": with_score(policy, given["score"])}
    return Settings(
        **fields_of(Settings),
        core=Core(**fields_of(Core)),
        relay=relay_settings(given),
        health=HealthSettings(**fields_of(HealthSettings)),
    )
