"""One request and its answer: everything that a handler can do."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Any

from jiq_common.net.http import forwarding
from jiq_common.net.http.chunked import CHUNKED_FIELD, LAST_CHUNK, frame
from jiq_common.net.http.fields import without
from jiq_common.net.http.handler import Ending
from jiq_common.net.http.request import Request
from jiq_common.net.http.response import CONTINUE, PLAIN_TEXT, own_head
from jiq_common.net.http.upload import Upload

if TYPE_CHECKING:
    from jiq_common.net.http.backend import BackendConnection
    from jiq_common.net.http.client import Client
    from jiq_common.net.http.upstream import Upstream

_NO_FIELDS: dict[bytes, bytes] = {}
_NO_BODY = (204, 304)
_FAILURES = {
    Ending.UNREACHABLE: (502, b"the backend cannot be reached\n"),
    Ending.REFUSED: (503, b"the worker refused the request\n"),
    Ending.TIMED_OUT: (504, b"the backend did not answer in time\n"),
}
_NO_ANSWER = (502, b"the backend gave no valid answer\n")


class Exchange(Request):
    """Names and values are bytes, and `fields` are whole lines, each ending in CRLF."""

    __slots__ = (
        "client",
        "started",
        "context",
        "response_fields",
        "from_dispatcher",
        "hold_after_leave",
        "unanswered",
        "status",
        "reason",
        "body_bytes",
        "upload",
        "upstream",
        "backend",
        "head",
        "attempts",
        "forwarded_at",
    )

    def __init__(self, client: Client, head: bytes) -> None:
        Request.__init__(self, head)
        self.client = client
        self.started = self.forwarded_at = monotonic()
        # For the handler to set.
        self.context: Any = None
        self.response_fields = b""
        self.from_dispatcher = False
        self.hold_after_leave = 0.0
        # For the handler to read.
        self.unanswered = True
        self.status = self.body_bytes = self.attempts = 0
        self.reason = ""
        # The relay's own.
        self.upload = Upload(self.length) if self.length else None
        self.upstream: Upstream | None = None
        self.backend: BackendConnection | None = None
        self.head = b""

    @property
    def replayable(self) -> bool:
        """Whether the whole body can still be sent."""
        return self.upload is None or self.upload.kept is not None

    @property
    def client_host(self) -> str:
        """The client's address, by the word of the proxies that are trusted."""
        client = self.client
        if self.forwarded and (client.trusted or self.from_dispatcher):
            trusted = client.relay.settings.forwarded_from
            return forwarding.origin_of(self.forwarded, client.host, trusted)
        return client.host

    def forward(self, upstream: Upstream, fields: bytes = b"") -> None:
        """Send the request on, with `fields` added. The handler's `on_end` follows."""
        self.upstream = upstream
        self.attempts += 1
        self.forwarded_at = monotonic()
        host = self.host
        if host and not self.forwarded:
            about_client = self.client.forwarding + host + b"\r\n"
        else:
            about_client = self._forwarding_fields()
        self.head = b"".join(
            (
                self.method,
                b" ",
                self.target,
                b" HTTP/1.1\r\nHost: ",
                host or upstream.authority,
                b"\r\n",
                about_client,
                self.hop_fields,
                fields,
                self.section[1:],
            )
        )
        upstream.send(self)

    def _forwarding_fields(self) -> bytes:
        if self.from_dispatcher and self.forwarded:
            return forwarding.unchanged(self.forwarded)
        client = self.client
        told = self.forwarded if client.trusted else _NO_FIELDS
        return forwarding.extended(told, client.host, client.scheme, self.host)

    def respond(
        self, status: int, body: bytes = b"", fields: bytes = b"", content_type: bytes = PLAIN_TEXT
    ) -> None:
        """Answer the request here."""
        if not self.unanswered:
            return
        if status not in _NO_BODY:
            fields += b"Content-Length: %d\r\n" % len(body)
        head = own_head(status, content_type if body else b"", fields + self.begin(status))
        if self.method == b"HEAD" or status in _NO_BODY:
            body = b""
        self.body_bytes = len(body)
        self.client.write(head + body)
        self.client.finish(self)

    def fail(self, ending: Ending) -> None:
        """Give the usual answer for a forward that brought no response."""
        status, body = _FAILURES.get(ending, _NO_ANSWER)
        self.respond(status, body, b"Retry-After: 1\r\n" if status == 503 else b"")

    def start_response(
        self, status: int, fields: bytes = b"", content_type: bytes = PLAIN_TEXT
    ) -> None:
        """Begin an answer whose body follows by `write` and `end`. Writes are not paced."""
        if not self.unanswered:
            return
        if self.old_version:
            self.keep_alive = False
        else:
            fields += CHUNKED_FIELD
        self.client.write(own_head(status, content_type, fields + self.begin(status)))

    def write(self, data: bytes) -> None:
        if self.client.exchange is self and self.method != b"HEAD":
            self.body_bytes += len(data)
            self.client.write(data if self.old_version else frame(data))

    def end(self) -> None:
        if self.client.exchange is self:
            if not self.old_version and self.method != b"HEAD":
                self.client.write(LAST_CHUNK)
            self.client.finish(self)

    def abort(self) -> None:
        """Cut the client off. The handler hears of it as if the client had left."""
        if self.client.exchange is self:
            self.client.abort()

    def read_body(self, limit: int, on_body: Callable[[bytes], None]) -> None:
        """Call `on_body` with the whole body, or answer 413 if it exceeds `limit` bytes."""
        upload = self.upload
        if upload is None:
            return on_body(b"")

        def on_progress() -> None:
            kept = upload.kept or b""
            if max(len(kept), self.length) > limit:
                upload.on_progress = None
                self.respond(413, b"the body exceeds %d bytes\n" % limit)
            elif upload.done:
                upload.on_progress = None
                on_body(bytes(kept))

        upload.limit, upload.on_progress = limit, on_progress
        on_progress()
        if upload.on_progress is not None:
            if self.expects_continue:
                self.expects_continue = False
                self.client.write(CONTINUE)
            self.client.pace()

    # What follows is for the relay itself.

    def begin(self, status: int) -> bytes:
        """Note that the final head goes out now. Returns the fields that this hop adds to it."""
        self.unanswered = False
        self.status = status
        upload = self.upload
        if self.client.last_request or (upload is not None and not upload.done):
            self.keep_alive = False
        if not self.keep_alive:
            return self.response_fields + b"Connection: close\r\n"
        if self.old_version:
            return self.response_fields + b"Connection: keep-alive\r\n"
        return self.response_fields

    def without_own_fields(self, section: bytes) -> bytes:
        """The relay repeats the request's id, so a backend's copy would make two."""
        if self.client.relay.settings.request_id:
            return without(section, (b"x-request-id",))
        return section

    def attempt_ended(self, ending: Ending) -> None:
        """The backend's connection is done with this exchange, other than by completing it."""
        client = self.client
        if client.gone:
            ending = Ending.ABANDONED
            client.finish(self)
        elif ending is Ending.BROKEN:
            client.break_off(self)
        else:
            client.pace()
        client.handler.on_end(self, ending)

    def client_left(self) -> None:
        self.unanswered = False
        backend, upload = self.backend, self.upload
        if backend is None:
            self.client.finish(self)
            self.client.handler.on_client_gone(self)
        elif self.status == 101:
            backend.complete(self, False)
        elif self.hold_after_leave and backend.sent and backend.end_request(upload):
            backend.discard_response(self, self.hold_after_leave)
        else:
            backend.give_up(Ending.ABANDONED)
