"""This module makes heads from decoded fields, and encodes them as blocks (RFC 9113, section 8).

Whatever HTTP/1 could read in another way raises Malformed.
"""

import re
from typing import Final

from jiq_common.http import fields as http_fields
from jiq_common.http import grpc
from jiq_common.http.fields import TOKEN, VALUE, Malformed, masking
from jiq_common.http.h2.compression import FIELD_OVERHEAD, Pairs, length_of
from jiq_common.http.head import STREAMED, UNSTATED, RequestHead, ResponseHead
from jiq_common.http.settings import MAX_FIELDS, MAX_RESPONSE_HEAD, MAX_TRAILERS

PROTOCOL: Final = "HTTP/2.0"

_OF_REQUESTS: Final = frozenset({b":method", b":scheme", b":authority", b":path"})
_OF_RESPONSES: Final = frozenset({b":status"})
_OF_TRAILERS: Final[frozenset[bytes]] = frozenset()
_OF_CONNECTIONS: Final = frozenset(
    {b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"}
)
_DEFAULT_PORTS: Final = {b"http": b":80", b"https": b":443"}

# A text is well formed if it equals its translation, which is quicker than a match.
_IN_NAMES: Final = masking(rb"[-!#$%&'*+.^_`|~0-9a-z]").replace(b"?", b"a")
_IN_VALUES: Final = masking(VALUE)
# gRPC's libraries send and take the spaces at the ends of a status's message and of metadata.
_is_metadata: Final = re.compile(rb"[ -~]*").fullmatch
_is_method: Final = re.compile(TOKEN).fullmatch
_is_path: Final = re.compile(rb"/[!-~\x80-\xff]*").fullmatch
_is_status: Final = re.compile(rb"(?!101)[1-9]\d\d").fullmatch


def read_request(pairs: Pairs, end: bool, limit: int) -> RequestHead:
    """`end` says that no body follows. `limit` is on the head's size."""
    of_call = is_call(pairs)
    pseudo, plain = _check(pairs, _OF_REQUESTS, limit, of_call)
    method, target = pseudo.get(b":method", b""), pseudo.get(b":path", b"")
    if method == b"CONNECT":
        raise Malformed("CONNECT is not served: this is no forward proxy", 501)
    port = _DEFAULT_PORTS.get(pseudo.get(b":scheme", b"").lower())
    if port is None or not _is_method(method):
        raise Malformed(":method or :scheme is missing or malformed")
    if not _is_path(target) and (target != b"*" or method != b"OPTIONS"):
        raise Malformed(":path is missing or malformed")
    if len(plain) > MAX_FIELDS + sum([name == b"cookie" for name, _ in plain]):
        raise Malformed(f"more than {MAX_FIELDS} header fields", 431, "header-size")
    host = pseudo.get(b":authority")
    lines: list[bytes] = []
    crumbs: list[bytes] = []
    for name, value in plain:
        if name == b"cookie":
            crumbs.append(value)
        elif name != b"host":
            lines.append(b"%b: %b" % (name, value))
        elif host is None:
            host = value
        elif value.lower().removesuffix(port) != host.lower().removesuffix(port):
            raise Malformed("Host and :authority differ")
    if not host:
        raise Malformed(":authority is missing")
    lines.append(b"host: " + host)
    if crumbs:
        lines.append(b"cookie: " + b"; ".join(crumbs))
    if of_call:
        head: RequestHead = grpc.read_call(method, target, PROTOCOL, lines)
    else:
        head = RequestHead(method, target, PROTOCOL, lines)
    if end and head.length > 0:
        raise Malformed("the body is shorter than its Content-Length")
    if not end and head.length == UNSTATED:
        head.length = STREAMED
    return head


def is_call(pairs: Pairs) -> bool:
    for name, value in pairs:
        if name == b"content-type":
            return grpc.is_its_type(value)
    return False


def read_response(pairs: Pairs, of_call: bool = False) -> ResponseHead:
    pseudo, plain = _check(pairs, _OF_RESPONSES, MAX_RESPONSE_HEAD, of_call)
    status = pseudo.get(b":status", b"")
    if not _is_status(status):
        raise Malformed(":status is missing or malformed")
    return ResponseHead(int(status), None, _lines(plain))


def read_trailers(pairs: Pairs, of_call: bool = False) -> bytes:
    plain = _check(pairs, _OF_TRAILERS, MAX_TRAILERS, of_call)[1]
    return http_fields.read_trailers(_lines(plain))


def _lines(pairs: Pairs) -> list[bytes]:
    return [b"%b: %b" % (name, value) for name, value in pairs]


def _check(
    pairs: Pairs, allowed: frozenset[bytes], limit: int, of_call: bool
) -> tuple[dict[bytes, bytes], Pairs]:
    """This returns the pseudo-header fields, and the others."""
    pseudo: dict[bytes, bytes] = {}
    plain: Pairs = []
    size = 0
    for name, value in pairs:
        size += len(name) + len(value) + FIELD_OVERHEAD
        if not _is_value(value) and not (of_call and name not in allowed and _is_metadata(value)):
            raise Malformed("a header field is malformed")
        if name in allowed and name not in pseudo and not plain:
            pseudo[name] = value
        elif not _is_name(name):
            raise Malformed("a header field's name is malformed, repeated or out of place")
        elif name in _OF_CONNECTIONS or (name == b"te" and value.lower() != b"trailers"):
            raise Malformed(f"HTTP/2 has no such {name.decode()} field")
        else:
            plain.append((name, value))
    if size > limit:
        raise Malformed(f"the fields exceed {limit} bytes", 431, "header-size")
    return pseudo, plain


def _is_name(name: bytes) -> bool:
    return len(name) > 0 and name.translate(_IN_NAMES) == name


def _is_value(value: bytes) -> bool:
    is_trimmed = not value or (value[0] > 0x20 and value[-1] > 0x20)
    return is_trimmed and value.translate(_IN_VALUES) == value


def write_request(
    method: bytes,
    scheme: bytes,
    authority: bytes,
    target: bytes,
    fields: bytes,
    verbatim: bool = False,
) -> bytes:
    return b"\x12%b\x16%b\x11%b\x14%b%b" % (  # the names by their places in HPACK's static table
        _string(method),
        _string(scheme),
        _string(authority),
        _string(target),
        write_fields(fields, verbatim),
    )


def write_response(status: int, fields: bytes, verbatim: bool = False) -> bytes:
    return (b"\x88" if status == 200 else b"\x18\x03%d" % status) + write_fields(fields, verbatim)


def write_fields(fields: bytes, verbatim: bool = False) -> bytes:
    """The fields go out as literals that are never indexed (RFC 7541, section 6.2.3).

    A connection to a backend carries many clients' requests. If they shared a table, one client
    could guess another's secrets by the lengths (section 7.1.2).

    `verbatim` keeps the spaces around a value that came over HTTP/2, where they are part of it.
    """
    parts: list[bytes] = []
    for line in fields.split(b"\r\n")[:-1]:
        name, _, value = line.partition(b":")
        value = value.removeprefix(b" ") if verbatim else value.strip()
        parts.append(b"\x10%b%b%b%b" % (length_of(name), name.lower(), length_of(value), value))
    return b"".join(parts)


def _string(text: bytes) -> bytes:
    return length_of(text) + text
