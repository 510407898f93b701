"""`jiq router`."""

from typing import TYPE_CHECKING, Any

import click

from jiq_cli import options as shared
from jiq_cli import relay_options, types
from jiq_cli.config.sources import rereader
from jiq_common.errors import UsageError

if TYPE_CHECKING:
    from jiq_dispatcher.router.settings import RouterSettings


@click.command()
@click.option(
    "--listen", type=types.ADDRESS, default="127.0.0.1:8080", help="Where clients connect."
)
@click.option(
    "--dispatcher",
    "dispatchers",
    type=types.ADDRESS,
    multiple=True,
    help="A dispatcher's --listen address. Repeat it, or give a DNS name that stands for many.",
)
@click.option("--admin", type=types.ADDRESS, help="Serve /healthz, /readyz and /metrics here.")
@relay_options.connect_timeout
@relay_options.idle_timeout
@relay_options.max_connections
@click.option(
    "--drain-timeout",
    type=types.DURATION,
    default="30s",
    help="After SIGTERM, how long requests may take to finish.",
)
@shared.log_level()
def command(**options: Any) -> None:
    """Hash TCP flows onto dispatchers, as ECMP does.

    Each connection goes to one live dispatcher, which learns the client's address by the PROXY
    protocol. The router knows no HTTP, and TLS passes through it.
    """
    from jiq_common.net.loop import run
    from jiq_dispatcher.router.main import serve

    reread = rereader()
    run(serve(settings_from(options), lambda: settings_from(reread())))


def settings_from(options: dict[str, Any]) -> "RouterSettings":
    from jiq_dispatcher.router.settings import RouterSettings

    if not options["dispatchers"]:
        raise UsageError("there is nowhere to send flows; add --dispatcher HOST:PORT")
    if options["listen"] in options["dispatchers"]:
        raise UsageError("--dispatcher is the router's own address; give a dispatcher's --listen")
    return RouterSettings(**options)
