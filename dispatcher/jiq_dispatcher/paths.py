"""The ways in which apps read a path. It is relayed as it came, so a route must allow for all."""

import re
from urllib.parse import unquote_to_bytes

is_unusual = re.compile(rb"[%;\\#]|/[./]").search

_PARAMETERS = re.compile(rb";[^/]*")
_MAX_DECODINGS = 3


def readings(path: bytes) -> set[bytes]:
    """The path as it came, and after each step that some server takes before it routes."""
    found = {path, path.partition(b"#")[0]}
    for _ in range(_MAX_DECODINGS):
        found |= {unquote_to_bytes(reading) for reading in found}
    found |= {_PARAMETERS.sub(b"", reading.replace(b"\\", b"/")) for reading in found}
    found |= {re.sub(rb"//+", b"/", reading) for reading in found}
    return found | {_without_dots(reading) for reading in found}


def climbs(reading: bytes) -> bool:
    """Whether it may leave the prefix with which it starts."""
    return b"/.." in reading


def _without_dots(path: bytes) -> bytes:
    kept: list[bytes] = []
    for segment in path.split(b"/")[1:]:
        if segment == b"..":
            del kept[-1:]
        elif segment != b".":
            kept.append(segment)
    return b"/" + b"/".join(kept)
