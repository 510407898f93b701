"""A body of no stated length, which is measured if it ends soon, and otherwise goes on as a stream.

Its head cannot tell a file from a feed that never ends, or from one half of a conversation.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final

from jiq_common.http.body import Body
from jiq_common.http.exchange import Exchange
from jiq_common.http.head import STREAMED
from jiq_common.http.settings import REPLAY_LIMIT
from jiq_dispatcher.bodies.spool.budget import Budget, Spool
from jiq_dispatcher.bodies.spool.settings import MIB
from jiq_dispatcher.bodies.spool.upload import Upload

# It is taken for a stream after such a pause, after so long in all, or beyond this size.
PAUSE: Final = 1.0
PATIENCE: Final = 3.0
# The same for a document, and where an app may be one that reads chunks as no body. uWSGI waits 4 s
# for a client.
PAUSE_IN_DOUBT: Final = 5.0
PATIENCE_IN_DOUBT: Final = 30.0
MOST: Final = 64 * MIB
_SHARE: Final = 8  # nor may it take more than one such part of its budget
_TWO_VALUES: Final = (b"}\n{", b"}\r\n{")  # no JSON document holds these, even in a string


class TentativeUpload(Upload):
    """It calls `on_stream` if it streams. It never does if the apps are known not to read chunks.

    `reads_chunks` returns None where that is in doubt. A body that `is_document` by its type then
    streams only after a pause, unless it proves to be a feed.
    """

    def __init__(
        self,
        spool: Spool,
        exchange: Exchange,
        on_no_room: Callable[[], None],
        reads_chunks: Callable[[], bool | None],
        on_stream: Callable[[], None],
        is_document: bool,
    ) -> None:
        super().__init__(spool, exchange, on_no_room)
        self._reads_chunks = reads_chunks
        self._is_document = is_document
        self._tail = b""  # of a document
        self._on_stream: Callable[[], None] | None = on_stream  # until that is decided
        self._most = min(MOST, (spool.disk if self._spills else spool.memory).limit // _SHARE)
        self._began = self._heard = monotonic()
        self._streams = False  # the store has its beginning, and the rest passes through memory
        self._timer = asyncio.get_running_loop().call_later(PAUSE, self._look)

    def close(self) -> None:
        self._timer.cancel()
        self._on_stream = None
        super().close()

    def _look(self) -> None:
        in_doubt = self._reads_chunks() is None
        if in_doubt and self._is_document:
            due = self._heard + PAUSE_IN_DOUBT
        elif self.size > self._most:
            due = self._began
        elif in_doubt or self._is_document:
            due = min(self._heard + PAUSE_IN_DOUBT, self._began + PATIENCE_IN_DOUBT)
        else:
            due = min(self._heard + PAUSE, self._began + PATIENCE)
        left = due - monotonic()
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(min(left, PAUSE), self._look)
        else:
            self._decide()

    def _decide(self) -> None:
        self._timer.cancel()
        on_stream, self._on_stream = self._on_stream, None
        if on_stream is not None and self._reads_chunks() is not False:
            self._streams, self._on_no_room = True, None
            self._store.seal()
            self._review()
            on_stream()

    # From the client

    @property
    def full(self) -> bool:
        if self._streams:
            return self.size > REPLAY_LIMIT and not self.complete
        return self._store.halted and self._spills

    def add(self, data: bytes, end: bool) -> None:
        if self._streams:
            Body.add(self, data, end)
            return self._review()
        self._heard = monotonic()
        if self._is_document and not end:
            text = self._tail + data
            self._is_document = all(text.find(sign) < 0 for sign in _TWO_VALUES)
            self._tail = text[-3:]
        super().add(data, end)
        if end:
            self._timer.cancel()
            self._on_stream = None
            if self.trailers:  # only chunks can carry them
                self.length = STREAMED
        elif self.size > self._most and self._on_stream is not None:
            self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(0, self._look)

    def would_yield(self, budget: Budget, newcomer: int, now: float) -> int:
        return 0 if self._streams else super().would_yield(budget, newcomer, now)

    def on_store_change(self) -> None:
        exchange = self._exchange
        if exchange is None or not self._streams or self._store.lost:
            return super().on_store_change()
        self._review()
        exchange.send_body()

    # To the backend

    def take(self) -> bytes:
        if not self._streams:
            return super().take()
        self.replayable = False
        store = self._store
        data = store.read() if store.position < store.size else Body.take(self)
        if store.position == store.size:
            store.close()
        self._review()
        return data

    def rewind(self) -> None:
        if not self._streams:
            super().rewind()

    def _review(self) -> None:
        store = self._store
        store.fetch()
        self.lags = store.position < store.size
        has_more = store.readable if self.lags else bool(self._unsent)
        self.pending = has_more and self._exchange is not None
