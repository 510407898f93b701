"""A request's body that is read to its end before the request goes on."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from jiq_common.http.body import Body
from jiq_common.http.exchange import Exchange
from jiq_dispatcher.bodies.spool.budget import Budget, Spool
from jiq_dispatcher.bodies.spool.store import IN_MEMORY, Keeper, Store

# A sender is slow if it takes longer than this over so many bytes.
_STEP: Final = 64 * 1024
_STEP_TIME: Final = 1.0


class Upload(Body, Keeper):
    """It takes the place of a held exchange's body, and must be closed.

    `on_no_room` is called if it has to be given up before it is complete. Unless it `spills`, it
    stays in memory whatever its size.
    """

    def __init__(
        self, spool: Spool, exchange: Exchange, on_no_room: Callable[[], None], spills: bool = True
    ) -> None:
        assert exchange.body is not None
        super().__init__(exchange.body.length)
        self._spool = spool
        self._spills = spills and spool.disk.limit > 0
        self._exchange: Exchange | None = exchange
        self._on_no_room: Callable[[], None] | None = on_no_room
        self._store = Store(spool, self)
        self._stepped_at = monotonic()
        self._sending = False

    def start(self) -> None:
        """Take over what has come, and ask for the rest. `Owner.on_body` tells of each part."""
        exchange, spool = self._exchange, self._spool
        assert exchange is not None and exchange.body is not None
        early, exchange.body = exchange.body, self
        self.most, self.trailers = early.most, early.trailers
        budget = spool.disk if self._spills else spool.memory
        if self.length > max(budget.limit, IN_MEMORY):
            spool.warn(f"one of {self.length} bytes is larger than {budget.option}")
            return self.evict()
        self.add(early.take(), early.complete)
        if self._exchange is not None:
            exchange.read_body()

    def close(self) -> None:
        self._exchange = self._on_no_room = None
        self.pending = self.replayable = False
        self._store.close()

    # From the client

    @property
    def full(self) -> bool:
        needs_no_disk = not self._spills or (0 <= self.length <= IN_MEMORY and self._spool.roomy)
        return self._store.halted and not needs_no_disk

    def add(self, data: bytes, end: bool) -> None:
        store, spool = self._store, self._spool
        if store.closed:
            return
        if self.size % _STEP + len(data) >= _STEP:
            self._stepped_at = monotonic()
        self.size += len(data)
        self.check_size()
        if not spool.take(spool.memory, len(data), self._expected, store):
            return self.evict()
        store.append(data)
        if end:
            store.seal()
        if not self._spill() and not end:
            return self.evict()
        if end and not store.closed:
            self.complete = self.pending = True
            self.length = self.size

    @property
    def _expected(self) -> int:
        return self.length if self.length >= 0 else 2 * self.size

    def _spill(self) -> bool:
        """Return False if too much of it is left in memory for want of disk."""
        store, spool = self._store, self._spool
        if not self._spills:
            return True
        overflow = store.overflow
        if overflow and spool.take(spool.disk, overflow, self._expected, store):
            store.spill()
        elif overflow or store.unwritable:  # where there is no disk, spare memory stands in
            return store.size <= IN_MEMORY or (store.unwritable and spool.roomy)
        return True

    def would_yield(self, budget: Budget, newcomer: int, now: float) -> int:
        store = self._store
        slow = not store.halted and now - self._stepped_at > _STEP_TIME
        if not slow and self.size <= newcomer:
            return 0
        return store.on_disk if budget is self._spool.disk else store.in_memory

    def evict(self) -> None:
        on_no_room = self._on_no_room
        self.close()
        if on_no_room is not None:
            on_no_room()

    def on_store_change(self) -> None:
        exchange, store = self._exchange, self._store
        if exchange is None:
            return
        if store.lost:
            return exchange.client.abort()
        if not self._spill() and not self.complete:
            return self.evict()
        if self._sending and not self.exhausted:
            store.fetch()
            self.pending = self.pending or store.readable
        exchange.send_body()

    # To the backend

    def take(self) -> bytes:
        store = self._store
        data = store.read()
        self._sending = True
        self.pending = store.readable
        self.exhausted = store.position == self.size
        return data

    def rewind(self) -> None:
        self._store.rewind()
        self.exhausted = self._sending = False
        self.pending = self.complete and self.replayable

    def read_whole(self, then: Callable[[bytes], None], ends: int = 0) -> None:
        self._store.read_whole(then, ends)
