"""This module holds the options that say where a running cluster's dispatchers are."""

import json
from pathlib import Path
from typing import Any

from jiq_cli.options import flags as options
from jiq_common.errors import UsageError
from jiq_common.net.addresses import Address, parse_address
from jiq_common.options import kinds
from jiq_common.text_files import open_text
from jiq_dispatcher.config.settings import Settings

_MAX_READY_FILE = 4 << 20


def _admin_address(text: str) -> Address:
    address = parse_address(text.removeprefix("http://").removesuffix("/"))
    if address.path or not address.port:
        raise UsageError(f"{text[:80]!r} has no port; write it like dispatcher.internal:9090")
    return address


def dispatchers(*, required: bool = False) -> options.Decorator:
    return options.own(
        "dispatchers",
        kinds.Kind("host:port", _admin_address),
        "A dispatcher's --admin address. Repeat it, or give a DNS name for many.",
        key="dispatcher",
        repeated=True,
        required=required,
    )


def to_read() -> options.Decorator:
    ready = "The ready file of a cluster that jiq up runs, in place of the options above."
    return options.together(dispatchers(), options.own("ready_file", kinds.INPUT_FILE, ready))


def token() -> options.Decorator:
    return options.one(Settings, "admin_token_file", help="The dispatchers' admin token.")


def to_change() -> options.Decorator:
    return options.together(token(), to_read(), options.json("Print one JSON object."))


def addresses_from(given: dict[str, Any]) -> list[Address]:
    if given["dispatchers"]:
        return list(given["dispatchers"])
    if given["ready_file"] is None:
        raise UsageError("name the cluster with --dispatcher HOST:PORT or --ready-file FILE")
    return _read_ready(given["ready_file"])[0]


def token_from(given: dict[str, Any]) -> str:
    from jiq_common.net.secret import read_secret

    path = given["admin_token_file"]
    if path is None and given["ready_file"] and not given["dispatchers"]:
        path = _read_ready(given["ready_file"])[1]
    if path is None:
        raise UsageError("a change needs the dispatchers' admin token; give --admin-token-file")
    return read_secret(path).decode("latin-1")


def _read_ready(path: Path) -> tuple[list[Address], Path]:
    with open_text(path) as file:
        text = file.read(_MAX_READY_FILE)
    try:
        ready = json.loads(text)
        admins = [_admin_address(each["admin"]) for each in ready["dispatchers"]]
        return admins, Path(ready["admin_token_file"])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise UsageError(f"{path} is not what `jiq up --ready-file` writes; name that") from None
