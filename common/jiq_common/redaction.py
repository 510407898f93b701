"""Keeps keys out of what jiq prints and logs. A name is always shown, and its value may not be."""

import re
from collections.abc import Mapping, Set
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes

HIDDEN = "***"

_is_credential = re.compile(
    rb"(?:.*[-_.])?(?:(?:api|access|secret)?key|auth|authorization|credentials?|jwt|pwd|sig)"
    rb"|.*(?:passw(?:or)?d|secret|signature|token)"
).fullmatch
_match_field = re.compile(r"(\s*[^\s:=]*\s*[:=]?\s*)(.*)", re.DOTALL).fullmatch
# The options, and the keys of routes and classes, that hold `NAME: VALUE`.
_FIELDS = ("header", "set-header", "body")
_TABLES = ("route", "class")
_NOISE = re.compile(rb";[^/]*|/\.?(?=/)")  # that servers drop from a path
_NO_SECRET = ("", "{client}", "{tenant}")
# `NAME: VALUE` where a text or a value begins, but for a URL, and an address with its port.
_FIELD_IN_LINE = re.compile(r"""(["'“‘=]\s*[A-Za-z][-\w.]*:\s*)(?!//|\d{1,5}\b)[^"'”’]+""")
# The rest of a line that sets `keys`, and anywhere a word as long as a key, as in a bare paste.
_KEY_IN_LINE = re.compile(r"""((?<![-\w])keys?["']?\s*[=:]\s*).+|[\w+-]{32,}""", re.IGNORECASE)


def private_prefix(prefix: bytes) -> bytes:
    """Return the member of `private` that hides all below this decoded path."""
    return quote_from_bytes(prefix.lower()).lower().encode() + b"/"


def redact_path(path: bytes, private: Set[bytes]) -> bytes:
    """Hide what follows a private prefix. That counts in each spelling that servers accept."""
    prefixes = [each for each in private if each.startswith(b"/")]
    if not prefixes:
        return path
    read = _NOISE.sub(b"", unquote_to_bytes(unquote_to_bytes(path)).replace(b"\\", b"/")).lower()
    for prefix in sorted(prefixes, key=len):
        decoded = unquote_to_bytes(prefix)
        _, found, rest = read.partition(decoded)
        if found and rest and (read.startswith(decoded) or b"/.." in read):
            return prefix + HIDDEN.encode()
    return path


def redact_target(target: bytes, private: Set[bytes]) -> bytes:
    """Hide what is `private`, and the parameters that are named like keys.

    `private` has lower-case names of parameters, and what `private_prefix` returns.
    """
    path, mark, query = target.partition(b"?")
    if private:
        path = redact_path(path, private)
    if not query:
        return path + mark
    pairs = query.split(b"&")
    for place, pair in enumerate(pairs):
        name, _, value = pair.partition(b"=")
        lower = name.lower()
        if value and (lower in private or _is_credential(unquote_to_bytes(lower))):
            pairs[place] = b"%b=%b" % (name, HIDDEN.encode())
    return path + mark + b"&".join(pairs)


def redact_field(text: str) -> str:
    """Hide what follows the name in `NAME: VALUE`, even if the colon is mistyped."""
    found = _match_field(text)
    return text if found is None or found[2].strip() in _NO_SECRET else found[1] + HIDDEN


def redact_line(line: str) -> str:
    """Hide what looks like a field's value or a key in a line that cannot be parsed."""
    return _KEY_IN_LINE.sub(rf"\1{HIDDEN}", _FIELD_IN_LINE.sub(rf"\1{HIDDEN}", line))


def redact_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Hide the values of fields in options as they were given, and in their routes and classes."""
    return {key: _redact_option(key, value) for key, value in options.items()}


def _redact_option(key: str, value: Any) -> Any:
    key = key.strip().replace("_", "-")
    if isinstance(value, list):
        return [_redact_option(key, each) for each in value]
    if key in _TABLES and isinstance(value, Mapping):
        return redact_options(value)
    if key in _TABLES:
        parts = [part.partition("=") for part in value.split(",")]
        return ",".join(name + equals + _redact_option(name, each) for name, equals, each in parts)
    is_model = key == "body" and str(value).partition(":")[0].strip() == "model"
    return redact_field(value) if key in _FIELDS and not is_model else value
