"""The options of the HTTP relay, for the commands that run one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import click

from jiq_cli import types
from jiq_cli.options import together
from jiq_common.net.addresses import parse_networks
from jiq_common.net.http.settings import RelaySettings

_Command = Callable[..., Any]
_NETWORKS = types.Parsed("cidr", lambda text: parse_networks([str(text)]))


def _timeout(name: str, seconds: float, help: str) -> Callable[[_Command], _Command]:
    return click.option(name, type=types.POSITIVE_DURATION, default=f"{seconds:g}s", help=help)


connect_timeout = _timeout(
    "--connect-timeout", RelaySettings.connect_timeout, "Time to connect to the next hop."
)
idle_timeout = _timeout(
    "--idle-timeout",
    RelaySettings.idle_timeout,
    "Close a client's connection once it has sent or read nothing for this long.",
)
max_connections = click.option(
    "--max-connections",
    type=types.COUNT,
    default=RelaySettings.max_connections,
    help="Refuse connections beyond this many.",
)

relay_options = together(
    connect_timeout,
    _timeout("--header-timeout", RelaySettings.header_timeout, "Time to send a request's head."),
    idle_timeout,
    _timeout(
        "--response-timeout",
        RelaySettings.response_timeout,
        "Give up on a backend, or a WebSocket, that is silent for this long.",
    ),
    click.option(
        "--max-header-size",
        type=types.whole_number(1024, 1024 * 1024),
        default=RelaySettings.max_header_size,
        help="Bytes in a request's head.",
    ),
    max_connections,
)

edge_options = together(
    click.option(
        "--proxy-protocol-from",
        type=_NETWORKS,
        multiple=True,
        show_default="loopback",
        help="Believe the PROXY protocol header of these senders, or of none. Repeat it for each.",
    ),
    click.option(
        "--forwarded-from",
        type=_NETWORKS,
        multiple=True,
        show_default="none",
        help="Believe the X-Forwarded-* headers of these senders. Repeat it for each.",
    ),
    click.option(
        "--request-id",
        is_flag=True,
        help="Give each request an X-Request-Id unless it has one, and repeat it in the response.",
    ),
)


def relay_settings(options: Mapping[str, Any]) -> RelaySettings:
    """Settings from whichever of these options a command has."""
    given = {f.name: options[f.name] for f in fields(RelaySettings) if options.get(f.name)}
    for name in given.keys() & {"proxy_protocol_from", "forwarded_from"}:
        given[name] = tuple(network for networks in given[name] for network in networks)
    return RelaySettings(**given)
