"""A request's head, read as RFC 9112 asks of an intermediary. What is ambiguous is refused."""

import re
from typing import NoReturn

from jiq_common.net.http import fields
from jiq_common.net.http.chunked import CHUNKED_FIELD
from jiq_common.net.http.fields import KEEP_ALIVE_LINE, Malformed, check
from jiq_common.net.http.settings import MAX_FIELDS

CHUNKED = -1
IDEMPOTENT = frozenset({b"GET", b"HEAD", b"PUT", b"DELETE", b"OPTIONS", b"TRACE"})

_HOST = rb"[-\w.:\[\]~%!$&'()*+,;=]*"
# Nearly every client sends Host first, so one match usually takes it along.
_match_start = re.compile(
    rb"(%b) ((/)?[!-~\x80-\xff]*) HTTP/1\.(\d)\r(?:\n[Hh]ost: (%b)\r)?(?=\n)"
    % (fields.TOKEN, _HOST)
).match
_is_host = re.compile(_HOST).fullmatch
_match_absolute = re.compile(rb"(?i:https?)://(%b)([/?].*)?" % _HOST).fullmatch
_match_other_version = re.compile(rb"\S+ \S+ HTTP/[02-9]\.\d\r\n").match
_cut = fields.cutter(
    *fields.HOP_BY_HOP,
    *fields.FRAMING,
    *fields.INTERNAL,
    *fields.FORWARDING,
    b"host",
    b"expect",
    b"max-forwards",
).split
_NO_FIELDS: dict[bytes, bytes] = {}
_J, _X, _UNDERSCORE = b"jx_"
_PLAIN_OPTIONS = frozenset({b"close", b"keep-alive", b"upgrade"})


class Request:
    """`section` holds the end-to-end fields as they came; the others have become attributes."""

    __slots__ = (
        "method",
        "target",
        "host",
        "old_version",
        "keep_alive",
        "section",
        "length",
        "hop_fields",
        "internal",
        "forwarded",
        "expects_continue",
        "upgrade",
        "is_last_hop",
    )

    def __init__(self, head: bytes) -> None:
        start = _match_start(head)
        if start is None:
            _refuse_start(head)
        self.method: bytes
        self.target: bytes
        self.method, self.target, origin_form, minor, host = start.groups()
        self.old_version: bool = minor == b"0"
        self.keep_alive = minor != b"0"
        self.length = 0
        # The fields for the next hop that frame the body or ask for an upgrade.
        self.hop_fields = self.upgrade = b""
        self.internal = self.forwarded = _NO_FIELDS
        self.expects_continue = self.is_last_hop = False
        if len(head) > 4 * MAX_FIELDS and head.count(b"\n") - 2 > MAX_FIELDS:
            raise Malformed(f"more than {MAX_FIELDS} header fields", 431, "header-size")
        section = head[start.end() :]
        parts = _cut(section if minor == b"0" else section.replace(KEEP_ALIVE_LINE, b"\n"))
        if len(parts) == 1:
            self.section: bytes = parts[0]
            check(self.section)
        else:
            self.section = b"".join(parts[::3])
            check(self.section)
            host = self._read_fields(parts, host)
        if host is None and not self.old_version:
            raise Malformed("Host is missing")
        self.host: bytes = host or b""
        if not origin_form or self.method == b"CONNECT":
            self._read_other_target()

    @property
    def path(self) -> bytes:
        return self.target.partition(b"?")[0]

    @property
    def idempotent(self) -> bool:
        return self.method in IDEMPOTENT

    def header(self, name: bytes) -> bytes | None:
        """The first value of the field with this lower-case name, unless it is hop-by-hop."""
        return self.host if name == b"host" else fields.lookup(self.section, name)

    def _read_fields(self, parts: list[bytes], host: bytes | None) -> bytes | None:
        self.internal, self.forwarded = {}, {}
        options = upgrade = b""
        for at in range(1, len(parts), 3):
            if parts[at] is None:
                raise Malformed("a header line is folded")
            name, value = parts[at].lower(), parts[at + 1].rstrip()
            if name[0] == _J:
                self.internal[name] = value
            elif name[0] == _X or name == b"forwarded":
                if _UNDERSCORE not in name:
                    earlier = self.forwarded.get(name)
                    self.forwarded[name] = b"%b, %b" % (earlier, value) if earlier else value
            elif name == b"content-length" or name == b"transfer-encoding":
                self._read_framing(name, value)
            elif name == b"connection":
                options += b"," + value
            elif name == b"host":
                if host is not None or not _is_host(value):
                    raise Malformed("Host is malformed or repeated")
                host = value
            elif name == b"upgrade":
                upgrade = b"%b, %b" % (upgrade, value) if upgrade else value
            elif name == b"expect":
                if value.lower() != b"100-continue":
                    raise Malformed("only 100-continue can be expected", 417)
                self.expects_continue = not self.old_version
            elif name == b"max-forwards":
                self._read_max_forwards(value)
        if options:
            self._read_options(fields.tokens(options), upgrade)
        return host

    def _read_framing(self, name: bytes, value: bytes) -> None:
        if self.hop_fields:
            raise Malformed("the body's length is given twice")
        if name == b"content-length":
            self.length = fields.parse_length(value)
            self.hop_fields = b"Content-Length: %d\r\n" % self.length
        elif self.old_version:
            raise Malformed("HTTP/1.0 has no Transfer-Encoding")
        elif value.lower() == b"chunked":
            self.length = CHUNKED
            self.hop_fields = CHUNKED_FIELD
        else:
            *others, last = [coding.strip() for coding in value.lower().split(b",")]
            well_formed = last == b"chunked" and all(others) and last not in others
            raise Malformed("chunked is the only transfer coding", 501 if well_formed else 400)

    def _read_options(self, options: set[bytes], upgrade: bytes) -> None:
        if b"close" in options:
            self.keep_alive = False
        elif b"keep-alive" in options:
            self.keep_alive = True
        if not options <= _PLAIN_OPTIONS:
            self.section = fields.without(self.section, options)
        # An upgrade to HTTP/2 would carry any number of requests past every rule and cap.
        allowed = not any(name.startswith((b"h2", b"http")) for name in fields.tokens(upgrade))
        if b"upgrade" in options and upgrade and allowed and not self.old_version:
            self.upgrade = upgrade
            self.hop_fields += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % upgrade

    def _read_max_forwards(self, value: bytes) -> None:
        if self.method in (b"OPTIONS", b"TRACE") and value.isdigit() and len(value) < 10:
            self.is_last_hop = not int(value)
            value = b"%d" % max(int(value) - 1, 0)
        self.section = b"\nMax-Forwards: %b\r%b" % (value, self.section)

    def _read_other_target(self) -> None:
        if self.method == b"CONNECT":
            raise Malformed("CONNECT is not served: this is no forward proxy", 501)
        if self.target == b"*" and self.method == b"OPTIONS":
            return
        absolute = _match_absolute(self.target)
        if not absolute or not absolute[1]:
            raise Malformed("the request's target is malformed")
        self.host, rest = absolute[1], absolute[2] or b""
        if not rest and self.method == b"OPTIONS":
            self.target = b"*"
        else:
            self.target = rest if rest.startswith(b"/") else b"/" + rest


def _refuse_start(head: bytes) -> NoReturn:
    if _match_other_version(head):
        raise Malformed("only HTTP/1.1 and HTTP/1.0 are served", 505)
    raise Malformed("the request line is malformed")
