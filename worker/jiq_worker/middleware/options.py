"""The middleware's options, from keyword arguments and the variables of `jiq worker`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from jiq_common.errors import UsageError, unknown_name
from jiq_common.net.addresses import parse_tcp_address
from jiq_common.net.health import HealthSettings, parse_health_path
from jiq_worker.settings import AgentSettings, parse_advertised, parse_name


class Options(TypedDict, total=False):
    """Each is the `jiq worker` option of that name, but `listen` says where the app listens."""

    dispatcher: str | Sequence[str]
    listen: str | int
    advertise: str
    name: str
    label: str | Sequence[str]
    slots: int
    strict: bool
    links: int
    secret_file: str | os.PathLike[str]
    cluster_cert: str | os.PathLike[str]
    cluster_key: str | os.PathLike[str]
    cluster_ca: str | os.PathLike[str]
    health_path: str


def _each(parse: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def parse_all(value: Any) -> tuple[Any, ...]:
        several = isinstance(value, list | tuple)
        return tuple(map(parse, value if several else str(value).split()))

    return parse_all


def _whole_number(value: object) -> int:
    if not str(value).isdecimal() or len(str(value)) > 9:
        raise UsageError(f"{str(value)[:80]!r} will not do; give a whole number")
    return int(str(value))


def _flag(value: object) -> bool:
    text = str(value).strip().lower()
    if text not in ("1", "true", "t", "yes", "y", "on", "0", "false", "f", "no", "n", "off"):
        raise UsageError(f"{text[:80]!r} will not do; give true or false")
    return text in ("1", "true", "t", "yes", "y", "on")


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "dispatcher": _each(parse_tcp_address),
    "listen": parse_tcp_address,
    "advertise": parse_advertised,
    "name": parse_name,
    "label": _each(parse_name),
    "slots": _whole_number,
    "strict": _flag,
    "links": _whole_number,
    "secret_file": Path,
    "cluster_cert": Path,
    "cluster_key": Path,
    "cluster_ca": Path,
    "health_path": parse_health_path,
}


def read_options(given: Mapping[str, object]) -> tuple[AgentSettings, HealthSettings] | None:
    """None if there is no cluster to join, as on a developer's machine."""
    for key in given.keys() - _PARSERS.keys():
        raise unknown_name("middleware option", key, _PARSERS)
    values: dict[str, Any] = {}
    for key, parse in _PARSERS.items():
        place, value = key, given.get(key)
        if value is None:
            place = f"JIQ_{key.upper()}"
            value = os.environ.get(place) or None
        try:
            if value is not None:
                values[key] = parse(value)
        except UsageError as error:
            raise UsageError(f"{place}: {error}") from None
    dispatchers, labels = values.pop("dispatcher", ()), values.pop("label", ())
    if not dispatchers and "secret_file" not in values:
        return None
    if not dispatchers:
        raise UsageError("there is a secret but no dispatcher; set dispatcher= or JIQ_DISPATCHER")
    if "listen" not in values or not values["listen"].port:
        raise UsageError(
            "the middleware cannot see where its server listens; "
            'say so with listen="HOST:PORT" or JIQ_LISTEN'
        )
    health = HealthSettings(values.pop("health_path", None))
    return AgentSettings(dispatchers=dispatchers, labels=labels, **values), health
