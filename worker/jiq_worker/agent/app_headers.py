"""This module finds jiq's own fields among the headers of an app's framework.

It is not compiled, since ASGI lets a header be any pair of any kind of bytes.
"""

from collections.abc import Iterable

from jiq_common.http import hop
from jiq_worker.agent.admission import Fields


def internal_fields(headers: Iterable[tuple[bytes, bytes]]) -> Fields:
    return {name.lower(): bytes(value) for name, value in headers if is_internal(name)}


def is_internal(name: bytes) -> bool:
    return name[:4].lower() == hop.PREFIX
