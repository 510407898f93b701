"""Finds every mistake in a configuration file, without starting anything."""

from pathlib import Path
from typing import Any

import click

from jiq_cli.commands import NAMES, command_module
from jiq_cli.config.keys import ConfigFile, key_of
from jiq_cli.config.sources import configurable
from jiq_common.errors import UsageError


def check_file(path: Path) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """What the file sets, by command, and its mistakes."""
    file = ConfigFile(path)
    understood: dict[str, dict[str, Any]] = {}
    mistakes = list(file.unknown_keys())
    for name in NAMES:
        ctx = click.Context(configurable(name))
        try:
            entries = file.entries(name)
        except UsageError as error:
            mistakes.append(str(error))
            continue
        for option, entry in entries.items():
            understood.setdefault(name, {})[key_of(option)] = entry.value
            try:
                option.type_cast_value(ctx, entry.value)
            except click.BadParameter as error:
                mistakes.append(f"{entry.place}: {error.message}")
    return understood, list(dict.fromkeys(mistakes))
