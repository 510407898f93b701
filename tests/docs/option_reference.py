"""Writes docs/reference/options.md from the commands themselves. Run it with `make docs`."""

import re
from pathlib import Path

import click

from jiq_cli.cluster.passing import Passed
from jiq_cli.config.commands import NAMES, command_module
from jiq_cli.config.keys import options_of

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "options.md"

_HEAD = """\
# Options

An option that several commands share is listed once, and the column "Also in" names the others.
`jiq COMMAND --help` lists all that one command takes. An option with no default is off, or empty,
until you give it. Each is also [a variable and a key of a TOML file](configuration.md).
`make docs` writes this page from the code.

"""
# A shared option is listed under the first of these commands that has it.
_HOMES = ["dispatcher", "worker", "simulate", "compare", "top", "drain", *NAMES]


def reference():
    contents = ", ".join(f"[{name}](#jiq-{name})" for name in NAMES)
    rows = _rows()
    return _HEAD + contents + "\n" + "".join(_section(name, rows) for name in NAMES)


def _rows():
    """For each option with its meaning, the default at each command that takes it, home first."""
    rows = {}
    for name in dict.fromkeys(_HOMES):
        command = command_module(name).command
        ctx = click.Context(command, info_name=name, show_default=True)
        for option in options_of(command):
            if not isinstance(option, Passed):
                flags, default, meaning = _described(option, ctx)
                rows.setdefault((flags, meaning), {})[name] = default
    for option in command_module("up").command.params:
        if isinstance(option, Passed):
            for (flags, _), defaults in rows.items():
                roles = [name for name in defaults if name in option.roles]
                if roles and flags.split()[0] == option.opts[0]:
                    defaults["up"] = defaults[roles[0]]
    return rows


def _described(option, ctx):
    flags, meaning = option.get_help_record(ctx)
    match = re.fullmatch(r"(.*?)(?:  \[(default: .*|required)\])?", meaning, re.DOTALL)
    default = (match[2] or "").removeprefix("default: ")
    default = option.show_default if isinstance(option.show_default, str) else default
    return flags, default, " ".join(match[1].split())


def _section(name, rows):
    command = command_module(name).command
    usage = " ".join(["jiq", name, *command.collect_usage_pieces(click.Context(command))])
    summary = _text(" ".join(command.help.strip().split("\n\n")[0].split()))
    taken = {key: defaults for key, defaults in rows.items() if name in defaults}
    homes = {key: next(iter(defaults)) for key, defaults in taken.items()}
    if others := [f"[{n}](#jiq-{n})" for n in NAMES if n != name and n in homes.values()]:
        summary += f" It shares options with {_listed(others)}."
    lines = ["", f"## jiq {name}", "", f"`{usage}`", "", summary]
    if own := [_cells(*key, taken[key]) for key in taken if homes[key] == name]:
        width = 4 if any(cells[3] for cells in own) else 3
        head = ["Option", "Default", "Meaning", "Also in"]
        table = [f"| {' | '.join(cells[:width])} |" for cells in [head, *own]]
        lines += ["", table[0], "|---" * width + "|", *table[1:]]
    return "\n".join(lines) + "\n"


def _cells(flags, meaning, defaults):
    (_, usual), *others = defaults.items()
    differing = {}
    for name, default in others:
        if default != usual:
            differing.setdefault(default, []).append(name)
    shown = [_text(usual or "none" * bool(differing))]
    shown += [f"*{', '.join(names)}:* {_text(own or 'none')}" for own, names in differing.items()]
    also = ", ".join(name for name in NAMES if name in dict(others))
    return [_text(f"`{flags}`"), "<br>".join(shown), _text(meaning), also]


def _listed(words):
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _text(text):
    """As Markdown that shows the same, with options set as code."""
    parts = re.split(r"(`[^`]*`|(?<![\w-])--[a-z][a-z-]*)", text)
    parts[::2] = [re.sub(r"[*<\\]", r"\\\g<0>", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts).replace("|", "\\|")


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
