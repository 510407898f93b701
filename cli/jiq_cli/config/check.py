"""This module finds every mistake in a configuration file, without starting anything."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import click

from jiq_cli.config.commands import NAMES, command_module
from jiq_cli.config.keys import ConfigFile, Entry, key_of, options_of
from jiq_common.cluster.plugins import load_policies
from jiq_common.core.policies.registry import check_policy
from jiq_common.core.policies.shorthand import with_score
from jiq_common.errors import UsageError, unknown_name
from jiq_common.workload.service import parse_service
from jiq_dispatcher.routes.shadowed import shadowed_routes
from jiq_lab.simulator.scenario import IDEALS

MAX_UNKNOWN_KEYS = 20


@dataclass(frozen=True)
class Findings:
    understood: dict[str, dict[str, Any]]
    """What the file sets, by command."""
    mistakes: list[str]
    warnings: list[str]
    tables: list[str]
    """The commands for which the file has a table."""


def check_file(path: Path) -> Findings:
    file = ConfigFile(path)
    understood: dict[str, dict[str, Any]] = {}
    mistakes = list(islice(file.unknown_keys(), MAX_UNKNOWN_KEYS + 1))
    if len(mistakes) > MAX_UNKNOWN_KEYS:
        mistakes[-1] = f"{path}: more keys are unknown; mend these first"
    # A key at the top is right if any command takes it: `jiq compare` takes a list of policies
    # that `jiq up` would refuse. So is one that `jiq up` would only borrow from another's table.
    doubts: dict[str, str] = {}
    accepted: set[str] = set()
    for name in NAMES:
        entries = file.entries(name)
        others = {key_of(option): entry.value for option, entry in entries.items()}
        # Users' own policies must be loaded before a policy is looked up.
        for option in sorted(entries, key=lambda option: key_of(option) != "policy-file"):
            entry = entries[option]
            try:
                value = _checked(file, name, option, entry, str(others.get("score", "")))
            except UsageError as error:
                if name not in file.tables:
                    doubts.setdefault(entry.place, str(error))
                else:
                    mistakes.append(str(error))
            else:
                understood.setdefault(name, {})[key_of(option)] = value
                accepted.add(entry.place)
    mistakes += [doubt for place, doubt in doubts.items() if place not in accepted]
    mistakes = list(dict.fromkeys(mistakes or _conflicts(file, understood)))
    warnings = [] if mistakes else _warnings(file, understood)
    return Findings(understood, mistakes, warnings, list(file.tables))


def _warnings(file: ConfigFile, understood: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """About what is allowed, and cannot be meant."""
    found: list[str] = []
    for name, values in understood.items():
        for option in options_of(command_module(name).command):
            if key_of(option) == "route" and "route" in values:
                found += shadowed_routes([option.type(each) for each in values["route"]])
    return [f"{file.path}: {warning}" for warning in dict.fromkeys(found)]


def _checked(file: ConfigFile, name: str, option: click.Option, entry: Entry, score: str) -> Any:
    value = file.as_given(option, entry)
    try:
        option.type_cast_value(click.Context(command_module(name).command), value)
        for each in value if option.multiple else [value]:
            _check_text(key_of(option), each, score)
    except (click.BadParameter, UsageError) as error:
        raise UsageError(f"{entry.place}: {error}") from None
    return value


def _check_text(key: str, text: Any, score: str) -> None:
    """Some options stay text until their command runs."""
    if key == "service":
        parse_service(text)
    elif key == "policy-file":
        load_policies([text])
    elif key == "policy" and text not in IDEALS:
        load_policies(spec=text)
        # The variables of a sweep's expression have no values yet.
        if "dspace" not in score:
            check_policy(with_score(text, score or None))


def _conflicts(file: ConfigFile, understood: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """This returns values that are right by themselves and wrong together."""

    def refusal(name: str) -> str | None:
        try:
            settings_of(name, understood[name])
        except UsageError as error:
            return f"{file.path}: for jiq {name}: {error}"
        return None

    if file.tables:
        yield from filter(None, (refusal(name) for name in file.tables if name in understood))
        return
    # With no table, the file is meant for any command that takes all its keys. One must agree.
    takers = [name for name, values in understood.items() if len(values) == len(file.shared)]
    refusals = list(filter(None, map(refusal, takers)))
    if len(refusals) == len(takers):
        yield from refusals


def settings_of(name: str, values: Mapping[str, Any]) -> object:
    """This returns what the command's `settings_from` makes of these options and the defaults of
    the rest.

    None if the command has no such function, or needs an option that is not among these.
    """
    module = command_module(name)
    command: click.Command = module.command
    keys = [key_of(option) for option in options_of(command)]
    for key in values.keys() - keys:
        raise unknown_name(f"option of jiq {name}", key, keys)
    # Without its variables, a copy of each option sees only the values given here.
    bare = click.Command(name, params=[_without_variable(each) for each in command.params])
    bare.params = [each for each in bare.params if each.expose_value]
    defaults = {
        str(option.name): values[key_of(option)]
        for option in options_of(command)
        if key_of(option) in values
    }
    try:
        with bare.make_context(name, [], default_map=defaults) as ctx:
            return module.settings_from(ctx.params) if hasattr(module, "settings_from") else None
    except click.MissingParameter:
        return None
    except click.BadParameter as error:
        raise UsageError(error.format_message()) from None


def _without_variable(parameter: click.Parameter) -> click.Parameter:
    bare = copy(parameter)
    bare.envvar = None
    return bare
