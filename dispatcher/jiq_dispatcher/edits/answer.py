"""The answer that a client gets from inference servers, which is read and edited on its way.

A stream is relayed in whole events. A JSON body is kept until it is whole, if it can be. Anything
else, and whatever is too large, goes on as it comes.
"""

from typing import Final

from jiq_common import causes
from jiq_common.api import events
from jiq_common.api.events import Event
from jiq_common.core.model.token_usage import TokenUsage
from jiq_common.http.editor import Editor
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import lookup, without
from jiq_common.http.head import STREAMED, UNSTATED, ResponseHead
from jiq_dispatcher.bodies.spool.budget import Budget
from jiq_dispatcher.edits.edit import CHANGED, DROP, AnswerEdit, Sequel
from jiq_dispatcher.edits.framing import Framer, new_event, read_event, write_event
from jiq_dispatcher.edits.json_object import dumps, loads
from jiq_dispatcher.edits.meter import ENDS, Meter
from jiq_dispatcher.edits.pattern import Pattern, pattern_of
from jiq_dispatcher.edits.room import Room

MAX_EDITED: Final = 32 * 1024 * 1024
MAX_KEPT: Final = 1024 * 1024  # of a body that nobody edits
_EVENTS: Final = b"text/event-stream"
_LINES: Final = b"application/x-ndjson"
_NO_SEQUEL: Final = Sequel()
_MOST_SKIMMED: Final = 512  # bytes of text that the meter and the sequel have yet to hear of

# How the present response is taken
_AS_IT_COMES: Final = 0
_BY_ITS_ENDS: Final = 1  # as it comes, and its ends are searched for the usage
_WHOLE: Final = 2
_BY_EVENTS: Final = 3
_NOT_AT_ALL: Final = 4


class Answer(Editor):
    """It makes itself the exchange's editor."""

    def __init__(self, exchange: Exchange, memory: Budget) -> None:
        super().__init__()
        self.meter = Meter()
        self.sequel = _NO_SEQUEL
        self.is_generated = False  # its request runs a model
        self.has_content = False  # from any attempt
        self.is_on_its_own = False  # its owner has let go, and would not hear of a failure
        self.failure = 0  # the status of the error for which an attempt was last given up
        self._exchange = exchange
        self._edits: list[AnswerEdit] = []
        self._room = Room(memory)
        self._framer = Framer(self._room, False)
        self._way = _AS_IT_COMES
        self._unsent: list[bytes] = []
        self._by_lines = self._ends_by_closing = False
        self._first = self._latest = b""  # the ends of a body
        self._last: Event = {}
        self._pattern: Pattern | None = None  # of the last event, if its like needs no closer look
        self._is_between = False  # all events so far are whole, and have been returned
        self._skimmed: list[bytes] = []  # the texts of such events
        self._skimmed_size = 0
        self._status = 0  # that the stream has reported
        exchange.editor = self
        exchange.head.fields = without(exchange.head.fields, (b"accept-encoding",))

    @property
    def usage(self) -> TokenUsage:
        """A stored response that is fetched states its usage again, but takes no tokens."""
        self._note_skimmed()
        return self.meter.usage if self.is_generated else TokenUsage()

    @property
    def prompt_estimate(self) -> int:
        return self.meter.prompt_estimate

    @property
    def is_stream(self) -> bool:
        return self._way == _BY_EVENTS

    def add(self, edit: AnswerEdit) -> None:
        self._edits.append(edit)

    def close(self) -> None:
        self._note_skimmed()
        self._room.clear()
        self.sequel.close()
        self.sequel, self._edits = _NO_SEQUEL, []

    # From the backend

    def open(self, head: ResponseHead) -> None:
        status, kind = head.status, (lookup(head.fields, b"content-type") or b"").lower()
        is_plain = 200 <= status < 300 and not lookup(head.fields, b"content-encoding")
        is_stream = is_plain and status == 200 and kind.startswith((_EVENTS, _LINES))
        self.failure, self._pattern, self._is_between = 0, None, False
        if status in (429, 503) and self.sequel.takes_over(status):
            self._way, self.failure = _NOT_AT_ALL, status
            return
        if self.has_answered and not is_stream:
            self._way, self.failure = _NOT_AT_ALL, status if status >= 400 else 502
            return
        if 200 <= status < 300:
            self.meter.begin()
        if is_stream:
            self._way, self._by_lines = _BY_EVENTS, kind.startswith(_LINES)
            self._framer = Framer(self._room, self._by_lines)
            self._ends_by_closing, self._last = head.length == UNSTATED, {}
            head.length = STREAMED
        elif is_plain and b"json" in kind:
            # A body of no stated length may be a stream under the wrong name.
            is_kept = bool(self._edits) or self.meter.answers > 1 or 0 <= head.length <= MAX_KEPT
            self._way = _WHOLE if is_kept else _BY_ITS_ENDS
        else:
            self._way = _AS_IT_COMES

    def feed(self, data: bytes, end: bool) -> bytes:
        if self._is_between and not end and self._skim(data):
            return data
        self._is_between = False
        if self._way == _BY_EVENTS:
            self._feed_events(data, end)
        elif self._way == _WHOLE:
            self._feed_whole(data, end)
        elif self._way != _NOT_AT_ALL:
            self._pass(data, end)
        if not self.failure:
            self._is_between = self._way == _BY_EVENTS and self._framer.is_empty
            self.withholds = self._way == _WHOLE
            return b"" if self.withholds else self._take_unsent()
        if self.failure < 500:
            self.fault = causes.DECLINED
        else:
            self.fault = causes.APP_ERROR if self._way == _NOT_AT_ALL else causes.STREAM_ERROR
        return b""

    def _pass(self, data: bytes, end: bool) -> None:
        self._unsent.append(data)
        if data:
            self.begun = self.has_content = True
        if self._way == _BY_ITS_ENDS:
            self._first += data[: ENDS - len(self._first)]
            self._latest = (self._latest + data[-ENDS:])[-ENDS:]
            if end:
                self.meter.read_ends(self._first, self._latest)

    def _feed_whole(self, data: bytes, end: bool) -> None:
        self._unsent.append(data)
        if not end and self._room.size + len(data) <= MAX_EDITED and self._room.take(len(data)):
            return
        body, self._unsent = b"".join(self._unsent), []
        self._room.clear()
        if not end:
            self._way = _BY_ITS_ENDS
            return self._pass(body, False)
        whole = loads(body) if self._edits else None
        if isinstance(whole, dict):
            self.meter.read(whole)
            if CHANGED in [edit.on_whole(whole) for edit in self._edits] and self.head is not None:
                body = dumps(whole)
                self.head.length = len(body)
        else:
            self.meter.read_body(body)
        self._way = _AS_IT_COMES
        self._pass(body, True)

    def _feed_events(self, data: bytes, end: bool) -> None:
        framer = self._framer
        for frame in framer.feed(data):
            if self._skim(frame):
                self._unsent.append(frame)
            else:
                self._take(frame, read_event(frame))
            if self.failure:
                return
        if framer.overflowed:
            self._way = _AS_IT_COMES
            self._pass(framer.rest(), end)
        elif end:
            self._end_events(framer.rest())

    def _skim(self, frame: bytes) -> bool:
        text = self._pattern.text_in(frame) if self._pattern is not None else b""
        if len(text) == 0:
            return False
        self._skimmed.append(text)
        self._skimmed_size += len(text)
        if self._skimmed_size > _MOST_SKIMMED:
            self._note_skimmed()
        return True

    def _note_skimmed(self) -> None:
        """Call this before anything that looks at the text or at the count."""
        texts = self._skimmed
        if texts:
            self._skimmed, self._skimmed_size = [], 0
            self.sequel.repeat(b"".join(texts))
            self.meter.count_content(len(texts))

    def _end_events(self, rest: bytes) -> None:
        event = read_event(rest)
        if event is not None:
            is_whole = events.is_last(event)
            self._take(rest if is_whole else rest.rstrip() + self._terminator(rest), event)
        # In the APIs that it imitates, Ollama leaves an error out, and just ends the stream.
        is_cut = events.promises_more(self._last) or (self._ends_by_closing and not self._last)
        if is_cut and not (self._status or self.failure):
            self.failure = 502
        elif event is None:
            self._unsent.append(rest)

    def _terminator(self, frame: bytes) -> bytes:
        return b"\n" if frame.startswith(b"{") else b"\n\n"

    def _take(self, frame: bytes, event: Event | None) -> None:
        if event is None:
            return self._unsent.append(frame)
        self._note_skimmed()
        if not self._status and (error := events.error_in(event)):
            if self.sequel.takes_over(error):
                self.failure = error
                return None
            self._status = error
        self._last, self._pattern = event, None
        has_content = events.has_content(event)
        spliced = None if self._status else self.sequel.splice(event)
        if has_content:
            self.begun = self.has_content = True
            self.meter.count_content(1)
        if spliced is None:
            self._emit(event, frame)
            if has_content and not any(edit.reads_text() for edit in self._edits):
                self._pattern = pattern_of(event, frame)
        else:
            for each in spliced:
                self._emit(each, b"")

    def _emit(self, event: Event, frame: bytes) -> None:
        """Without a `frame`, the event is written anew."""
        self.meter.read(event)
        if not self._status and events.is_last(event):
            self._status = 200
        changed = False
        for edit in self._edits:
            verdict = edit.on_event(event)
            if verdict == DROP:
                return
            changed = changed or verdict == CHANGED
        if not frame:
            frame = new_event(event)
        elif changed:
            frame = write_event(event, frame)
        self._unsent.append(frame)

    # To the client

    def _take_unsent(self) -> bytes:
        data, self._unsent = b"".join(self._unsent), []
        return data

    def finish(self, closed: bool) -> int:
        return self._status

    def take_back(self) -> bytes | None:
        if self.is_on_its_own or self._way in (_AS_IT_COMES, _BY_ITS_ENDS):
            return None
        self._note_skimmed()
        self._framer.rest()
        self._room.clear()
        rest = self._take_unsent()
        if self.has_answered or self.has_content:
            return rest
        self.meter.start_over()
        self.sequel.start_over()
        return b""

    def last_words(self, status: int, error: bytes) -> bytes:
        exchange, closing = self._exchange, self.sequel.closing()
        if closing is not None:
            exchange.restate(200)
            for event in closing:
                self._emit(event, b"")
            return b"".join(self._unsent)
        exchange.restate(self.failure or status)
        if self._by_lines:
            return error + b"\n"
        path = exchange.head.path
        if path.startswith(b"/v1/responses"):  # some clients go by its type, and some by `error`
            told = loads(error)["error"]
            return new_event({**told, "type": "error", "error": told})
        return (b"event: error\n" if b"/v1/messages" in path else b"") + b"data: %b\n\n" % error
