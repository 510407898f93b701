"""The fields that tell an app about the client, and request ids."""

import itertools
import os
import re

from jiq_common.net.addresses import Network, as_ip, in_networks
from jiq_common.net.http import fields
from jiq_common.net.http.request import Request

_FOR, _PROTO, _HOST = b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host"
_USUAL = b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\nX-Forwarded-Host: %b\r\n"
_REQUEST_ID = b"x-request-id"
_is_request_id = re.compile(rb"[!#-\[\]-~]{1,200}").fullmatch
_id_prefix = os.urandom(10).hex().encode()
_serials = itertools.count(1)


def own_fields(client_host: str, scheme: bytes) -> bytes:
    """What this hop knows by itself, up to where the request's host goes."""
    return (_USUAL % (client_host.encode(), scheme, b""))[:-2]


def extended(told: dict[bytes, bytes], client_host: str, scheme: bytes, host: bytes) -> bytes:
    """What a trusted sender `told`, with the sender added and the gaps filled."""
    merged = {_FOR: b"", _PROTO: scheme, _HOST: host, **told}
    sender = client_host.encode()
    merged[_FOR] = b"%b, %b" % (told[_FOR], sender) if told.get(_FOR) else sender
    return unchanged(merged)


def unchanged(told: dict[bytes, bytes]) -> bytes:
    if tuple(told) == (_FOR, _PROTO, _HOST) and told[_HOST]:
        return _USUAL % tuple(told.values())
    return b"".join(
        [b"%b: %b\r\n" % (name.title(), value) for name, value in told.items() if value]
    )


def origin_of(told: dict[bytes, bytes], sender: str, trusted: tuple[Network, ...]) -> str:
    """The client behind a trusted sender: the last address in the chain that is not trusted."""
    for hop in reversed(told.get(_FOR, b"").decode("latin-1").split(",")):
        ip = as_ip(hop.strip().partition("%")[0])
        if ip is None:
            break
        sender = str(ip)
        if not in_networks(sender, trusted):
            break
    return sender


def identify(request: Request) -> bytes:
    """Give the request an id, unless it has a usable one. Returns the field, for the response."""
    given = request.header(_REQUEST_ID)
    if given is not None:
        if _is_request_id(given):
            return b"X-Request-Id: %b\r\n" % given
        request.section = fields.without(request.section, [_REQUEST_ID])
    field = b"X-Request-Id: %b%012x\r\n" % (_id_prefix, next(_serials))
    request.section = b"\n" + field + request.section[1:]
    return field
