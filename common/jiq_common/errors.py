"""The one exception that stands for a user's mistake."""

from collections.abc import Iterable
from difflib import get_close_matches


class UsageError(ValueError):
    """Bad input. The message is one line that names the cause and the cure."""


def unknown_name(kind: str, name: str, choices: Iterable[str]) -> UsageError:
    """Say that `name` is no `kind`, with the nearest match and the valid choices."""
    valid = list(choices)
    nearest = get_close_matches(name.lower(), valid, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    cure = f"choose from {', '.join(valid)}" if valid else "there is none to choose"
    return UsageError(f"unknown {kind} {name[:80]!r}{hint}; {cure}")
