"""A JSON object whose members are parsed only if they are asked for."""

import json
from codecs import BOM_UTF8
from collections.abc import Container
from typing import Any, Final

import msgspec
from msgspec import Raw

from jiq_dispatcher.bodies.fields import UNREADABLE

_read_members: Final = msgspec.json.Decoder(dict[str, Raw]).decode
_read: Final = msgspec.json.Decoder().decode
_write: Final = msgspec.json.Encoder().encode


def loads(data: bytes) -> Any:
    """Return None if it is no JSON. Servers take and write more than msgspec does, such as NaN."""
    try:
        return _read(data)
    except UNREADABLE:
        try:
            return json.loads(data.decode("utf-8", "replace"))
        except (ValueError, RecursionError):
            return None


def dumps(value: object) -> bytes:
    try:
        return _write(value)
    except UnicodeError:  # half a surrogate pair, which only an escape can spell
        return json.dumps(value, separators=(",", ":")).encode()


class JsonObject:
    """Members that are not `set` keep their spelling."""

    def __init__(self, members: dict[str, Raw]) -> None:
        self.changed = False
        self._members = members

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def names(self) -> list[str]:
        return list(self._members)

    def get(self, name: str) -> Any:
        """Return a copy of the member's value, or None if there is no such member."""
        member = self._members.get(name)
        return None if member is None else loads(bytes(member))

    def set(self, name: str, value: object) -> None:
        self._members[name] = Raw(dumps(value))
        self.changed = True

    def remove(self, name: str) -> None:
        if self._members.pop(name, None) is not None:
            self.changed = True

    def keep_only(self, names: Container[str]) -> None:
        self._members = {name: raw for name, raw in self._members.items() if name in names}
        self.changed = True

    def encode(self) -> bytes:
        pieces: list[bytes | Raw] = []
        for name, raw in self._members.items():
            pieces += (b"," if pieces else b"", dumps(name), b":", raw)
        return b"".join([b"{", *pieces, b"}"])


def read_object(data: bytes) -> JsonObject | None:
    data = data.removeprefix(BOM_UTF8)
    try:
        return JsonObject(_read_members(data))
    except UNREADABLE:
        value = loads(data)
    if not isinstance(value, dict):
        return None
    return JsonObject({name: Raw(json.dumps(member).encode()) for name, member in value.items()})
