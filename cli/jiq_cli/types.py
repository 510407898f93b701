"""Types of option values that several commands share."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click

from jiq_common.errors import UsageError, unknown_name
from jiq_common.units import parse_duration


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """Text read by a function that raises `UsageError`.

    Given as "module:function", it is imported on first use, which keeps --help quick.
    """

    def __init__(self, name: str, parser: Callable[[Any], Any] | str) -> None:
        self.name = name
        self._parser = parser

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value)
        except UsageError as error:
            self.fail(str(error), param, ctx)

    def parse(self, value: Any) -> Any:
        if not isinstance(value, str | int | float | Mapping):
            return value
        parser = resolve_name(self._parser) if isinstance(self._parser, str) else self._parser
        return parser(value)


class Table(Parsed):
    """A TOML table, or `key=value,flag,...` on the command line. The parser is given a dict."""

    def parse(self, value: Any) -> Any:
        if isinstance(value, str):
            pairs = [part.partition("=") for part in value.split(",") if part.strip()]
            value = {key.strip(): _scalar(text) if equals else True for key, equals, text in pairs}
            if len(value) < len(pairs):
                raise UsageError("a key stands twice; give each once")
        return super().parse(value)


def _scalar(text: str) -> str | bool:
    return {"true": True, "false": False}.get(text.strip(), text.strip())


def parsed_table(parser: Callable[[Any], Any] | str) -> Table:
    return Table("key=value,...", parser)


def one_of(kind: str, *choices: str) -> Parsed:
    """Like `click.Choice`, with a suggestion for a near miss."""

    def choose(text: str) -> str:
        if text.lower() not in choices:
            raise unknown_name(kind, text, choices)
        return text.lower()

    return _Choice("|".join(choices), choose)


class _Choice(Parsed):
    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name


def whole_number(least: int, most: int | None = None) -> Parsed:
    """An integer within bounds; `2e6` and `2_000_000` count."""
    wanted = f"of {least} or more" if most is None else f"from {least} to {most:,}"

    def parse(value: str | float) -> int:
        number = _number(value)
        if number.is_integer() and least <= number and (most is None or number <= most):
            return int(value) if str(value).isdecimal() else int(number)
        raise UsageError(f"{str(value)[:80]!r} will not do; give a whole number {wanted}")

    return Parsed("n", parse)


def _real_number(wanted: str, accepts: Callable[[float], bool]) -> Parsed:
    def parse(value: str | float) -> float:
        if math.isfinite(number := _number(value)) and accepts(number):
            return number
        raise UsageError(f"{str(value)[:80]!r} will not do; give a number {wanted}")

    return Parsed("number", parse)


def _number(value: str | float) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan


def _positive_duration(value: str | float) -> float:
    if (seconds := parse_duration(value)) > 0:
        return seconds
    raise UsageError("the duration must be above zero; write it like 50ms or 2s")


def _speeds(text: str | float) -> tuple[float, ...]:
    speeds = tuple(map(_number, str(text).split(",")))
    if all(0 < speed < math.inf for speed in speeds):
        return speeds
    raise UsageError(f"{str(text)[:80]!r} is not a list of speeds above 0, such as 1,1,2")


DURATION = Parsed("duration", parse_duration)
POSITIVE_DURATION = Parsed("duration", _positive_duration)
COUNT = whole_number(1)
PORT = whole_number(0, 65535)
POSITIVE = _real_number("above 0", lambda number: number > 0)
NOT_NEGATIVE = _real_number("of 0 or more", lambda number: number >= 0)
SHARE = _real_number("from 0 to 1", lambda number: 0 <= number <= 1)
LOAD = _real_number(
    "above 0 and below 1, since at a load of 1 or more queues grow without end",
    lambda number: 0 < number < 1,
)
SPEEDS = Parsed("speed,...", _speeds)
INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)
ADDRESS = Parsed("host:port", "jiq_common.net.addresses:parse_address")
TCP_ADDRESS = Parsed("host:port", "jiq_common.net.addresses:parse_tcp_address")
