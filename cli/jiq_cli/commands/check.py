"""This module defines `jiq check`."""

from pathlib import Path

import click

from jiq_cli.config.commands import LAB
from jiq_cli.options import flags as options
from jiq_cli.terminal.output import note, print_json, warn

MAX_SHOWN = 100  # entries of a table such as [tenants]


@click.command()
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    envvar="JIQ_CONFIG",
    help="Another way to name FILE.",
)
@options.json()
def command(file: Path | None, config: Path | None, as_json: bool) -> None:
    """Check a configuration file, and print what it sets.

    Every mistake gets a line that names its key. Nothing is started and no port is opened. The
    values of headers and of a body's fields are left out, since they may be keys.
    """
    from jiq_cli.config.check import check_file
    from jiq_cli.config.writing import toml_text
    from jiq_common.redaction import redact_options

    path = file or config
    if path is None:
        raise click.UsageError("Name the file to check, as in `jiq check jiq.toml`.")
    findings = check_file(path)
    for mistake in findings.mistakes:
        note(f"jiq: {mistake}")
    if findings.mistakes:
        raise click.exceptions.Exit(2)
    for warning in findings.warnings:
        warn(warning)
    understood = {
        name: {key: _in_short(value) for key, value in redact_options(values).items()}
        for name, values in findings.understood.items()
    }
    if as_json:
        print_json(understood)
        return
    for name in _worth_showing(understood, findings.tables):
        click.echo(toml_text({name: understood[name]}))
    note(f"{path} is valid" if understood else f"{path} is valid, but sets nothing")


def _worth_showing(understood: dict[str, dict[str, object]], tables: list[str]) -> list[str]:
    """This leaves out the commands with no table that would only repeat a cluster's keys."""
    repeating = {*LAB, "up"} if {"dispatcher", "worker"} & {*tables} else LAB
    shown = {key for name in understood.keys() - repeating for key in understood[name]}
    return [
        name
        for name, values in understood.items()
        if name in tables or name not in repeating or not values.keys() <= shown
    ]


def _in_short(value: object) -> object:
    if isinstance(value, dict) and len(value) > MAX_SHOWN:
        return f"({len(value):,} entries)"
    return value
