"""An exchange is one request and its answer, between a client's stream and a backend's.

It knows no protocol's framing and no body's format. `states` lists what can happen to it.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.http import hop, states
from jiq_common.http.answers import answer_for, proxy_status, sidecar_cause, worker_failure
from jiq_common.http.body import Body
from jiq_common.http.editor import Editor
from jiq_common.http.fields import date_field, without, without_any_spelling
from jiq_common.http.forwarding import REQUEST_ID, Sender
from jiq_common.http.head import IDEMPOTENT, STREAMED, RequestHead, ResponseHead, own_head
from jiq_common.http.notes import Notes
from jiq_common.http.owner import NOBODY, Owner
from jiq_common.http.pool import Upstream
from jiq_common.http.sending import NOTHING_TO_SEND, Sending
from jiq_common.http.settings import RelaySettings
from jiq_common.http.states import ANSWERING, CONNECTING, DISCARDING, HELD, SENT, TUNNEL
from jiq_common.http.stream import BackendStream, Buffer, ClientStream, Gone, Listener

PLAIN_TEXT: Final = b"text/plain; charset=utf-8"

_FULL: Final = hop.FULL.decode()


class Exchange(Listener):
    """Its owner sets the first group of fields. The others are written only here."""

    __slots__ = (
        "owner",
        "response_fields",
        "from_dispatcher",
        "hold_after_leave",
        "error_as_json",
        "editor",
        "queued_at",
        "notes",
        "client",
        "body",
        "sender",
        "head",
        "state",
        "started",
        "forwarded_at",
        "attempts",
        "upstream",
        "status",
        "error_fields",
        "stream_fields",
        "reason",
        "cause",
        "body_bytes",
        "_settings",
        "_backend",
        "_fields",
        "_sending",
        "_first_failure",
        "_quiet_since",
        "_timer",
        "_detached_by",
    )

    def __init__(
        self, client: ClientStream, sender: Sender, head: RequestHead, settings: RelaySettings
    ) -> None:
        self.owner: Owner = NOBODY
        self.response_fields = b""  # added to the response
        self.from_dispatcher = False
        self.hold_after_leave = 0.0  # how long the backend is waited for once the client has left
        self.error_as_json: Callable[[int, bytes], bytes] | None = None  # for errors made here
        self.editor: Editor | None = None  # the responses pass through it
        self.queued_at = now = monotonic()  # when its wait began: later, if its body is read first
        self.notes: Notes | None = None
        # While the exchange is held, its owner may put something that buffers in place of these.
        self.client = client
        self.body = Body(head.length) if head.length > 0 or head.length == STREAMED else None

        self.sender = sender
        self.head = head
        self.state = HELD
        self.started = self.forwarded_at = now
        self.attempts = self.status = self.body_bytes = 0
        self.upstream: Upstream | None = None
        self.error_fields = b""  # those of the backend's response, if that is a 4xx or 5xx
        self.stream_fields = b""  # those of a response that did not come whole
        self.reason = ""  # why the last attempt failed
        self.cause = ""  # see `blame`
        self._settings = settings
        self._backend: BackendStream | None = None
        self._fields = b""
        self._sending = NOTHING_TO_SEND if self.body is None else Sending(head.expects_continue)
        self._first_failure: str | None = None  # of this attempt, if it met a stale stream
        # Progress sets this to zero and the next sweep to the time, so no request needs a timer.
        self._quiet_since = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._detached_by = causes.ABANDONED  # why nobody waits for the answer any more

    @property
    def unanswered(self) -> bool:
        return self.state in (HELD, CONNECTING, SENT)

    @property
    def is_streaming(self) -> bool:
        """In `Owner.on_response`, this says whether more of the response is still to come."""
        return self._backend is not None

    @property
    def replayable(self) -> bool:
        """This says whether the whole body can still be sent."""
        return self.body is None or self.body.replayable

    @property
    def awaits_body(self) -> bool:
        """This says whether the client is due to send more of the body."""
        body = self.body
        if body is None or body.complete or not self.unanswered:
            return False
        return body.size > 0 or not self._sending.owes_continue

    @property
    def client_host(self) -> str:
        """This returns the client's address, by the word of the proxies that are trusted."""
        return self.sender.client_of(self.head, self.from_dispatcher)

    # What an owner can do while the exchange is held

    def read_body(self) -> None:
        """Let the client send its body now, until that is `full`. See `Owner.on_body`."""
        body = self.body
        if body is not None and not body.complete:
            self._sending.invite(self.client)
            self.send_body()

    def forward(self, upstream: Upstream, fields: bytes = b"") -> None:
        """Send the request on, with `fields` added. The owner's `on_end` follows."""
        self.state = states.FORWARD[self.state]
        self.upstream = upstream
        self.attempts += 1
        self.error_fields = b""
        self.forwarded_at = monotonic()
        self._fields = fields if self.notes is None else fields + self.notes.on_forward()
        repeatable = self.body is None and self.head.method in IDEMPOTENT
        self._backend = upstream.open(self, repeatable, self._settings.connect_timeout)

    def respond(
        self, status: int, body: bytes = b"", fields: bytes = b"", content_type: bytes = PLAIN_TEXT
    ) -> None:
        """Answer the request here, unless its client has left."""
        if self.state == HELD:
            if status >= 400 and content_type == PLAIN_TEXT:
                content_type, body = self.error_page(status, body)
            if self.editor is not None and self.editor.has_answered:
                self.state = states.ANSWER[self.state]
                return self.write(self.editor.last_words(status, body), True)
            self._answer(own_head(status, content_type if body else b"", len(body), fields), body)

    def refuse(
        self, cause: str, status: int, body: bytes, fields: bytes = b"", kind: bytes = PLAIN_TEXT
    ) -> None:
        """`respond` with an error, and tell the client and the log its cause."""
        if self.state == HELD:
            self.blame(cause)
            why = proxy_status(cause, status, self.from_dispatcher)
            self.respond(status, body, fields + why, kind)

    def blame(self, cause: str) -> None:
        """Say why the client gets no complete answer from the app. The first cause stands."""
        self.cause = self.cause or cause

    def error_page(self, status: int, text: bytes) -> tuple[bytes, bytes]:
        """This returns the type and the body with which its client is told of an error."""
        if self.error_as_json is None:
            return PLAIN_TEXT, text
        return b"application/json", self.error_as_json(status, text)

    def fail(self, cause: str, retry_after: float = 0.0) -> None:
        """`refuse` with the usual answer for a rejection, or for a forward that had no response."""
        status, body = answer_for(cause)
        pause = b"Retry-After: %d\r\n" % max(round(retry_after), 1) if status in (429, 503) else b""
        self.refuse(self.cause_of(cause), status, body, pause)

    def cause_of(self, ending: str) -> str:
        """A worker that refuses for any reason but being full counts as unreachable."""
        return causes.UNREACHABLE if ending == causes.REFUSED and self.reason != _FULL else ending

    def abandon(self, reason: str, ending: str = causes.ABANDONED) -> None:
        """Cut the forward that is under way, if one is. The owner's `on_end` follows."""
        if self.state in states.FAIL:
            self._give_up(ending, reason)

    def cut_short(self) -> bool:
        """Cut off both the client and the backend for a shutdown. False if no backend has it."""
        state = self.state
        if state not in (SENT, states.RELAYING, TUNNEL, DISCARDING):
            return False
        self.blame(causes.SHUTDOWN)
        owner = self._cut_off(states.FAIL if state == DISCARDING else states.LEAVE)
        owner.on_end(causes.COMPLETE if state == TUNNEL else causes.ABANDONED)
        return True

    def start_response(
        self, status: int, fields: bytes = b"", content_type: bytes = PLAIN_TEXT
    ) -> None:
        """Begin an answer whose body follows by `write`. Writes are not paced."""
        if self.state == HELD:
            self._answer(own_head(status, content_type, STREAMED, fields), b"")

    def write(self, data: bytes, end: bool = False) -> None:
        if self.state == ANSWERING:
            self._write(None, data, end)

    def _answer(self, head: ResponseHead, data: bytes) -> None:
        self.state = states.ANSWER[self.state]
        self.status = head.status
        self._write(head, b"" if head.status in (204, 304) else data, head.length != STREAMED)

    def _write(self, head: ResponseHead | None, data: bytes, end: bool) -> None:
        if end:
            self._close(states.END)
        self._send(head, b"" if self.head.method == b"HEAD" else data, end)

    # The request

    def on_backend_ready(self, backend: BackendStream) -> None:
        self.state = states.SEND[self.state]
        self._backend = backend
        self._quiet_since = 0.0  # time in a queue is not the backend's silence
        head, body = self.head, self.body
        fields = self.sender.fields_for(head, self.from_dispatcher) + self._fields
        if body is None:
            return backend.send_request(head, head.length, fields, b"", True)
        if backend.is_lost(body.size, body.complete and not body.trailers):
            return  # with the body untouched, so that all of it can go elsewhere
        asker = head.internal.get(hop.EXPECT) if self.from_dispatcher else None
        if asker and not body.complete:
            self._sending.admit(self.client, asker)
        to_worker = self.upstream is not None and self.upstream.is_worker
        if self._sending.begin(backend, to_worker, head, fields, body):
            self.send_body()

    def on_request_data(self, data: bytes, end: bool) -> None:
        if self.body is not None:
            self._quiet_since = 0.0
            self.body.add(data, end)
            if self.state == HELD:
                self.owner.on_body()
            if self._sending.is_released or not end:
                self.send_body()

    def on_request_trailers(self, fields: bytes) -> None:
        if self.body is not None:
            self.body.trailers = without_any_spelling(fields, self.body.barred)
            self.on_request_data(b"", True)

    def on_backend_blocked(self) -> None:
        self._quiet_since = 0.0
        self.send_body()

    def _release_body(self) -> None:
        if self.body is not None and not self._sending.is_released:
            self._sending.is_released = True
            self.send_body()

    def send_body(self) -> None:
        if self.body is not None and self.state != states.DONE:
            self._sending.go_on(self.client, self._backend, self.body)

    # The response

    def on_interim(self, head: ResponseHead) -> None:
        self._quiet_since = 0.0
        if self.state == DISCARDING or (self.editor is not None and self.editor.has_answered):
            return
        if head.status == 100:
            self._release_body()
            if not self._sending.passes_continue(head):
                return
        self.client.send_interim(head)

    def on_response(self, head: ResponseHead, data: bytes, end: bool) -> None:
        if end:
            self._backend = None
        if head.internal and self._worker_declined(head):
            return
        status = head.status
        if status == 101 and not self._may_switch():
            return self._give_up(causes.INVALID_RESPONSE, "the backend switched protocols unasked")
        told, self.status = self.status, status
        if status >= 400:
            self.error_fields = head.fields
        if head.length < 0:  # it may never end, so it is not waited for
            self.hold_after_leave = 0.0
        self.owner.on_response(head)
        if self.state != SENT:
            return self._discard_response(told, end) if self.state == DISCARDING else None
        if self._settings.request_id:  # it is repeated from here, so the backend's would make two
            head.fields = without(head.fields, (REQUEST_ID,))
        if status == 101:
            self.state, self.editor = states.SWITCH[self.state], None
            self.body, self._sending = Body(STREAMED), Sending(False)
            self.body.replayable = False
        else:
            self.state = states.RESPONSE[self.state]
        if not end:
            self.stream_fields = head.fields
            self._quiet_since = 0.0
            self._release_body()
        if self.editor is not None:
            self.editor.begin(head)
        self._relay(head, data, end, None)
        if not end and self.client.blocked and self.state != HELD:
            self.on_client_blocked()

    def on_response_data(self, data: bytes, end: bool) -> None:
        self._quiet_since = 0.0
        if end:
            self._backend = None
        if self.state != DISCARDING:
            self._relay(None, data, end, None)
        elif end:
            self._cut_off(states.END).on_end(self._detached_by)

    def on_response_trailers(self, fields: bytes) -> None:
        if self.state == DISCARDING:
            return self.on_response_data(b"", True)
        self._backend = None
        if self.editor is not None:
            self.editor.on_trailers(fields)
        self._relay(None, b"", True, self.owner.on_trailers(fields))

    def _relay(
        self, head: ResponseHead | None, data: bytes, end: bool, trailers: bytes | None
    ) -> None:
        """Each part of a backend's response comes this way."""
        editor = self.editor
        if editor is not None:
            data = editor.feed(data, end)
            if editor.fault:
                return self._give_up(editor.fault, "it reported an error")
            if editor.withholds:
                return None
            head = editor.take_head()
        if not end or trailers is not None:
            self._send(head, data, False)
            if editor is not None and editor.has_just_begun():
                self.owner.on_first_content()
            if not end or self.state not in states.END:  # the client may just have left
                return None
        if editor is not None:
            self._has_told_its_end(editor, True)
        owner = self._close(states.END)
        if trailers is None:
            self._send(head, data, True)
        else:
            self.client.send_trailers(trailers)
        owner.on_end(causes.COMPLETE)

    def _send(self, head: ResponseHead | None, data: bytes, end: bool) -> None:
        is_first = not (end or self.body_bytes) and len(data) > 0
        self.body_bytes += len(data)
        if head is not None:
            fields = self.response_fields if head.dated else date_field() + self.response_fields
            self.client.send_response(head, fields, data, end)
        elif data or end:
            self.client.send_data(data, end)
        if is_first:
            if self.notes is not None:
                self.notes.first_byte_at = monotonic()
            self.owner.on_first_data()

    def _discard_response(self, told: int, end: bool) -> None:
        self.status = told  # what its client got, if anything
        if end or self.hold_after_leave:
            self.on_response_data(b"", end)
        else:  # the owner has released the slot, or the response may never end
            self._give_up(causes.ABANDONED, "")

    def _worker_declined(self, head: ResponseHead) -> bool:
        if self.upstream is None or not self.upstream.is_worker:
            return False
        ending, reason = worker_failure(head)
        if ending:
            self._give_up(ending, reason)
        elif cause := sidecar_cause(head):
            self.blame(cause)
        return bool(ending)

    def _may_switch(self) -> bool:
        sent_all = self.body is None or self.body.exhausted
        return self.state == SENT and bool(self.head.upgrade) and sent_all

    def _has_told_its_end(self, editor: Editor, closed: bool) -> bool:
        """An error with which a body ends counts as the status."""
        status = editor.finish(closed)
        if status >= 400:
            self.status = status
            self.blame(causes.STREAM_ERROR)
        return status > 0

    def restate(self, status: int) -> None:
        """The client's stream has read in the response's end that it counts as another status."""
        self.status = status

    def on_client_blocked(self) -> None:
        self._quiet_since = 0.0
        if isinstance(self.client, Buffer):
            self.client.flush()
        if self._backend is not None and self.state in (states.RELAYING, TUNNEL, SENT):
            self._backend.pause(self.client.blocked)

    # Other ends

    def on_backend_reset(self, reason: str, seen: bool, stale: bool) -> None:
        self._backend = None
        first = self._first_failure
        unsent = not seen and self.replayable and first != causes.DROPPED
        ending = causes.UNREACHABLE if unsent else causes.DROPPED
        harmless = unsent or (self.replayable and self.head.method in IDEMPOTENT)
        if stale and harmless and first is None and self.unanswered and self.upstream:
            self.state = states.RECONNECT[self.state]
            self._first_failure = ending
            self._take_body_back()
            self._backend = self.upstream.connect(self, self._settings.connect_timeout)
        else:
            self._give_up(ending, reason)

    def on_invalid_response(self, reason: str) -> None:
        self._backend = None
        self._give_up(causes.INVALID_RESPONSE, reason)

    def on_client_left(self, refusal: int = 0) -> None:
        state, editor = self.state, self.editor
        is_over = state == TUNNEL  # which either side may end
        if editor is not None and state == states.RELAYING:
            is_over = self._has_told_its_end(editor, False)  # a client need not read past that
        if not is_over:
            self.blame(causes.CLIENT_LEFT)
        if isinstance(self.client, Buffer):
            self.client.discard()
        if state not in states.LEAVE:
            return
        self.status = refusal or self.status
        if state in (HELD, ANSWERING):
            return self._cut_off(states.LEAVE).on_client_gone()
        # To leave a response that has begun is how a client cancels it, so the app must hear that.
        if state != SENT or not self._detach():
            self._cut_off(states.LEAVE).on_end(causes.COMPLETE if is_over else causes.ABANDONED)

    def sweep(self, now: float) -> None:
        """Time the backend's silence. The client's stream calls this while it waits for nothing."""
        if self.state == DISCARDING:
            return
        if not self._quiet_since or self._backend is None:
            self._quiet_since = now if self._backend else 0.0
        elif now - self._quiet_since >= self._settings.response_timeout:
            self._time_out()

    def keep_alive(self) -> None:
        """This replaces `sweep` while the client's stream knows the silence to be no fault."""
        self._quiet_since = 0.0

    def _time_out(self) -> None:
        unanswered, reason = self.unanswered, "it was silent for too long"
        if not self._detach():
            return self._give_up(causes.TIMED_OUT, reason)
        self.reason = reason
        self._detached_by = causes.TIMED_OUT if unanswered else causes.BROKEN
        self.blame(causes.TIMED_OUT if unanswered else causes.BROKEN)
        client, self.client = self.client, Gone()
        if not unanswered:
            return client.reset()
        self.status, text = answer_for(causes.TIMED_OUT)
        content_type, text = self.error_page(self.status, text)
        why = proxy_status(causes.TIMED_OUT, self.status, self.from_dispatcher)
        head = own_head(self.status, content_type, len(text), why)
        text = b"" if self.head.method == b"HEAD" else text
        client.send_response(head, date_field() + self.response_fields, text, True)

    def _detach(self) -> bool:
        """Go on waiting for a backend that may still be at work, if the owner wants that."""
        backend = self._backend
        if backend is None or not self.hold_after_leave or self.state not in states.DETACH:
            return False
        is_whole = self.body is None or self.body.complete
        if not is_whole and not backend.cut_request():
            return False
        self.state = states.DETACH[self.state]
        if self.editor is not None:
            self.editor.on_detach()
        loop, hold = asyncio.get_running_loop(), self.hold_after_leave
        self._timer = loop.call_later(hold, self._give_up, causes.ABANDONED, "")
        backend.pause(False)
        if is_whole:
            self._release_body()
        else:
            self._sending.is_released = False
        return True

    def _give_up(self, ending: str, reason: str) -> None:
        self.reason = reason
        editor = self.editor
        if editor is not None and self.state == states.RELAYING:
            if editor.finish(False):  # all that the client waits for has come
                self._drop_backend()
                return self._relay(None, b"", True, None)
            rest = editor.take_back() if self.body is None or self.body.complete else None
            if rest is not None:
                return self._take_response_back(editor, rest, ending)
        if not self.unanswered:
            ending = self._detached_by if self.state == DISCARDING else causes.BROKEN
            self.blame(causes.BROKEN)
            return self._cut_off(states.FAIL).on_end(ending)
        self._hold_again(states.FAIL, ending)

    def _take_response_back(self, editor: Editor, rest: bytes, ending: str) -> None:
        if rest:
            self._send(editor.take_head(), rest, False)
            if editor.has_just_begun():
                self.owner.on_first_content()
        if self.state == states.RELAYING:  # unless the client has just left
            self.status = 200 if editor.has_answered else 0
            self._hold_again(
                states.TAKE_BACK, causes.BROKEN if ending == causes.DROPPED else ending
            )

    def _hold_again(self, event: dict[str, str], ending: str) -> None:
        if self.notes is not None:
            self.notes.on_failure(self.cause_of(ending))
        self.state = event[self.state]
        self._first_failure = None
        self._drop_backend()
        self._take_body_back()
        self.owner.on_end(ending)

    def _take_body_back(self) -> None:
        self._quiet_since = 0.0
        if self.body is not None:
            self._sending.is_released = False
            self.body.rewind()
            self.send_body()

    def _drop_backend(self) -> None:
        backend, self._backend = self._backend, None
        if backend is not None:
            backend.reset()

    def _cut_off(self, event: dict[str, str]) -> Owner:
        self._drop_backend()
        if self._timer is not None:
            self._timer.cancel()
        owner = self._close(event)
        self.client.reset()
        return owner

    def _close(self, event: dict[str, str]) -> Owner:
        """Let go of the owner, so that neither keeps the other alive, and return it."""
        self.state = event[self.state]
        self._backend = None
        if self.editor is not None:
            self.editor.close()
            self.editor = None
        owner, self.owner = self.owner, NOBODY
        return owner
