"""`jiq worker`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from jiq_cli import options, types
from jiq_cli.config.sources import rereader
from jiq_cli.relay_options import relay_options, relay_settings
from jiq_common.errors import UsageError
from jiq_common.net.addresses import parse_origin

if TYPE_CHECKING:
    from jiq_worker.settings import ProcessSettings

_NAME = types.Parsed("name", "jiq_worker.settings:parse_name")

_agent = options.together(
    click.option(
        "--dispatcher",
        "dispatchers",
        type=types.TCP_ADDRESS,
        multiple=True,
        help="A dispatcher's --control address. Repeat it, or give a DNS name for many.",
    ),
    click.option(
        "--listen",
        type=types.TCP_ADDRESS,
        default="127.0.0.1:0",
        show_default="a free port on 127.0.0.1",
        help="Where dispatchers send requests.",
    ),
    click.option(
        "--advertise",
        type=types.Parsed("host[:port]", "jiq_worker.settings:parse_advertised"),
        show_default="--listen, as each dispatcher reaches it",
        help="The address that dispatchers are told.",
    ),
    click.option("--name", type=_NAME, show_default="HOSTNAME:PORT", help="Unique in the cluster."),
    click.option(
        "--count",
        type=types.whole_number(1, 4096),
        default=1,
        help="Workers in this process, on consecutive ports, named NAME-0, NAME-1, ...",
    ),
    click.option(
        "--label",
        "labels",
        type=_NAME,
        multiple=True,
        help="A pool that the worker belongs to, for routes. Repeat it for each.",
    ),
    options.slots(),
    options.strict(),
    click.option(
        "--links",
        type=types.whole_number(0),
        default=16,
        help="Dispatchers that each worker links to; 0 for all.",
    ),
    options.secret_file(),
    options.cluster_tls,
    click.option(
        "--admin",
        type=types.ADDRESS,
        help="Serve /healthz, /readyz and /metrics here.",
    ),
    click.option(
        "--drain-timeout",
        type=types.DURATION,
        default="30s",
        help="After SIGTERM, how long requests may take to finish.",
    ),
)

_sidecar = options.together(
    click.option(
        "--backend",
        "backends",
        type=types.Parsed("url", lambda text: parse_origin(str(text))),
        multiple=True,
        help="The app's URL, or unix:PATH. Repeat it to have a worker for each.",
    ),
    options.backend_ca(),
    options.health,
    click.option(
        "--hold-after-leave",
        type=types.DURATION,
        default="5m",
        help="With --strict, how long a request whose client has left may keep its slot while "
        "the app works on. Give 0 if the app cancels such requests.",
    ),
    relay_options,
)

_synthetic = options.together(
    options.discipline(),
    options.quantum(default="10ms"),
    options.guard(),
    click.option(
        "--speed",
        type=types.POSITIVE,
        default=1,
        help="Seconds of work that a synthetic worker does in a second.",
    ),
    click.option(
        "--max-work",
        type=types.POSITIVE_DURATION,
        default="10m",
        help="The most work that one request may ask of a synthetic worker.",
    ),
)

_sleep = options.together(
    options.sleep,
    click.option("--suspend-command", metavar="LINE", help="Shell line that suspends the app."),
    click.option("--wake-command", metavar="LINE", help="Shell line that wakes the app."),
    click.option(
        "--suspend-timeout",
        type=types.POSITIVE_DURATION,
        default="30s",
        help="Time for --suspend-command, or for the app to exit before it is killed.",
    ),
    click.option(
        "--wake-timeout",
        type=types.POSITIVE_DURATION,
        default="5m",
        help="Time for the app to wake and be healthy. Then its waiting requests go elsewhere.",
    ),
)


@click.command(context_settings={"allow_interspersed_args": False})
@_agent
@_sidecar
@_synthetic
@_sleep
@options.log_level()
@click.argument("command", nargs=-1, metavar="[-- COMMAND]")
def command(**given: Any) -> None:
    """Stand in front of an app, or emulate a server, and tell dispatchers when a slot is free.

    \b
    jiq worker --backend URL    a sidecar for an app that is running
    jiq worker -- COMMAND       starts the app too, on the port in $PORT or {port}
    jiq worker                  emulates a processor: GET /any/path?work=SECONDS
    """
    from jiq_common.net.loop import run
    from jiq_worker.process import WorkerProcess

    reread = rereader()
    process = WorkerProcess(settings_from(given), lambda: settings_from(reread()))
    click.get_current_context().exit(run(process.run()))


def settings_from(given: Mapping[str, Any]) -> "ProcessSettings":
    from jiq_common.core.disciplines import make_processor
    from jiq_common.core.power import PowerSettings
    from jiq_common.net.health import HealthSettings
    from jiq_worker.settings import AgentSettings, AppSettings, ProcessSettings, SyntheticSettings

    def those_of(kind: Any) -> dict[str, Any]:
        return {each.name: given[each.name] for each in fields(kind) if each.name in given}

    kind: SyntheticSettings | AppSettings
    if given["backends"] or given["command"]:
        health = HealthSettings(**those_of(HealthSettings))
        kind = AppSettings(**those_of(AppSettings), health=health, relay=relay_settings(given))
    else:
        if given["suspend_command"] or given["wake_command"]:
            raise UsageError("a synthetic worker has no app to suspend or wake; add --backend URL")
        kind = SyntheticSettings(**those_of(SyntheticSettings))
        make_processor(kind.discipline, kind.speed, kind.quantum)
    power = PowerSettings(
        sleep_after=given["sleep_after"] or 0.0,
        suspend_time=given["suspend_time"],
        wake_time=given["wake_time"],
        watts_on=given["watts"],
        watts_suspending=given["watts"],
        watts_asleep=given["sleep_watts"],
        watts_waking=given["watts"],
        timed=isinstance(kind, SyntheticSettings),
    )
    count = given["count"] if given["count"] > 1 else len(given["backends"]) or 1
    agent = AgentSettings(**those_of(AgentSettings))
    return ProcessSettings(agent, kind, power, count, given["admin"], given["drain_timeout"])
