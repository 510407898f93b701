"""Two things that a route can do to a request: set its headers, and draw its pool by weight."""

import math
import random
import re
from dataclasses import dataclass

from jiq_common.api.labels import MAX_OWN_LABEL
from jiq_common.core.structures.hashing import stable_hash
from jiq_common.errors import UsageError
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import FORWARDING, HOST, Malformed, read_line, without_any_spelling
from jiq_common.http.forwarding import ALWAYS_SET
from jiq_common.redaction import redact_field

CLIENT = b"{client}"
TENANT = b"{tenant}"
MAX_HEADERS = 32
MAX_POOLS = 64

_is_header = re.compile(r"[^:]+:[ -~]{0,4096}").fullmatch
_match_share = re.compile(r"(.+):([0-9]{1,6}(?:\.[0-9]{1,6})?)%?").fullmatch


@dataclass(frozen=True)
class SetHeaders:
    """They replace the client's own of the same names. An empty value only removes."""

    names: frozenset[bytes]  # in lower case, with hyphens for underscores
    lines: bytes
    host: bytes

    def apply(self, exchange: Exchange, tenant: str = "") -> None:
        head = exchange.head
        lines = self.lines.replace(CLIENT, exchange.client_host.encode())
        lines = lines.replace(TENANT, tenant.encode())
        head.fields = without_any_spelling(head.fields, self.names) + lines
        if (body := exchange.body) is not None:  # its trailers may have come, or be yet to
            body.barred = self.names
            body.trailers = without_any_spelling(body.trailers, self.names)
        if head.forwarded:
            kept = head.forwarded.items()
            head.forwarded = {name: value for name, value in kept if name not in self.names}
        if self.host:
            head.host = self.host


def parse_set_headers(given: object) -> SetHeaders:
    """Read `Name: value`, or a list of such."""
    texts = given if isinstance(given, list) else [given]
    if not 0 < len(texts) <= MAX_HEADERS:
        raise UsageError(f"a route's set-header takes 1 to {MAX_HEADERS} headers")
    names, lines, host = set(), b"", b""
    for text in texts:
        name, value, kind = _read_header(text)
        if kind == HOST:
            host = value
            continue
        names.add(name.lower().replace(b"_", b"-"))
        if value:
            lines += b"%b: %b\r\n" % (name, value)
    return SetHeaders(frozenset(names), lines, host)


def _read_header(text: object) -> tuple[bytes, bytes, int]:
    shown = repr(redact_field(str(text))[:80])
    try:
        if not (isinstance(text, str) and _is_header(text)):
            raise Malformed("")
        name, _, value = (part.strip() for part in text.encode().partition(b":"))
        kind = read_line(b"%b: %b" % (name, value)).kind
    except Malformed:
        raise UsageError(
            f"{shown} is no header; write it like set-header=X-Real-IP: {{client}}"
        ) from None
    if name.lower() in ALWAYS_SET:
        raise UsageError(f"jiq always sets {name.decode()}; behind a proxy, see --forwarded-from")
    if kind > FORWARDING or (name.lower() == b"host" and (kind != HOST or not value)):
        raise UsageError(f"a route cannot set {shown}; choose another header or value")
    if re.search(rb"\$[a-z_]{3}", value):
        raise UsageError(
            f"{shown} seems to hold a variable, and there are only {{client}}, "
            "the client's address, and {tenant}"
        )
    return name, value, kind


@dataclass(frozen=True)
class Split:
    pools: tuple[str, ...]
    weights: tuple[float, ...]

    def draw(self, key: bytes) -> str:
        """Draw a pool at random, or for a key the same one at every dispatcher.

        Schindelhauer and Schomaker, "Weighted Distributed Hash Tables": raising a pool's weight
        moves keys only into that pool.
        """
        if not key:
            return random.choices(self.pools, self.weights)[0]
        text = key.decode("latin-1")
        return max(
            (weight / -math.log((stable_hash(f"{pool}\n{text}") % 2**52 + 0.5) / 2**52), pool)
            for pool, weight in zip(self.pools, self.weights, strict=True)
        )[1]


def parse_split(given: object) -> Split:
    """Read `stable:95 canary:5`, or a table of weights."""
    if isinstance(given, dict):
        parts = [f"{pool}:{weight}" for pool, weight in given.items()]
    else:
        parts = str(given).replace(",", " ").split()
    matches = [match for part in parts if (match := _match_share(part)) and part.isprintable()]
    weights = {match[1]: float(match[2]) for match in matches}
    if len(weights) != len(parts) or len(parts) > MAX_POOLS or not sum(weights.values()):
        raise UsageError(
            f"a route's split gives up to {MAX_POOLS} pools a weight each; "
            "write it like split=stable:95 canary:5"
        )
    if max(map(len, weights)) > MAX_OWN_LABEL:
        raise UsageError(f"a split's pool has over {MAX_OWN_LABEL} characters; shorten it")
    return Split(tuple(weights), tuple(weights.values()))
