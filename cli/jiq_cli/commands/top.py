"""This module defines `jiq top`."""

import sys
from typing import Any

import click

from jiq_cli.options import flags as options
from jiq_cli.options import fleet
from jiq_common.options import kinds


@click.command()
@fleet.token()
@fleet.to_read()
@options.own("dismiss", kinds.SWITCH, "First dismiss the dead workers. This needs the admin token.")
@options.own("once", kinds.SWITCH, "Print one picture and exit, even on a terminal.")
@options.json("Print one picture as a JSON object, with times in seconds.")
def command(dismiss: bool, once: bool, as_json: bool, **given: Any) -> None:
    """Show a running cluster's troubles, traffic, workers, dispatchers and recent events.

    On a terminal the picture is renewed every second, until Ctrl-C. After a single picture, the
    exit status is 1 if a dispatcher did not answer.
    """
    from jiq_cli.status import top
    from jiq_common.net.loop import run

    addresses = fleet.addresses_from(given)
    if dismiss:
        run(top.dismiss_dead(addresses, fleet.token_from(given)))
    if sys.stdout.isatty() and not (once or as_json):
        run(top.show_live(addresses))
    elif not run(top.show_once(addresses, as_json)):
        raise click.ClickException("not every dispatcher answered")
