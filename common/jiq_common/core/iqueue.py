"""The I-queue: the tokens that lie at one dispatcher."""

from jiq_common.core.keyed_queue import Keyed, KeyedQueue
from jiq_common.core.worker_view import EVERYONE, Worker, own_key


class Token(Keyed):
    __slots__ = ("worker", "serial", "lender")

    def __init__(self, now: float, worker: Worker, serial: int, lender: str = "") -> None:
        self.keys = worker.keys or worker.token_keys()
        self.since = now
        self.worker = worker
        self.serial = serial
        self.lender = lender


class IQueue(KeyedQueue[Token]):
    """Tokens of a worker that is out of favour are parked: kept, but not on offer."""

    def __init__(self) -> None:
        super().__init__()
        self._parked: dict[Worker, list[Token]] = {}

    def take(self, keys: list[str], newest: bool) -> Token | None:
        if not self.size:
            return None
        token = self.newest(keys) if newest else self.oldest(keys)
        if token is not None:
            # Unlike remove(), this leaves empty lines: the worker's next token is soon to come.
            for key in token.keys:
                del self.lines[key][token]
            self.size -= 1
        return token

    def park(self, token: Token) -> None:
        self._parked.setdefault(token.worker, []).append(token)

    def park_all(self, worker: Worker) -> None:
        for token in self.under(own_key(worker.name)):
            self.remove(token)
            self.park(token)

    def unpark(self, worker: Worker) -> list[Token]:
        return self._parked.pop(worker, [])

    def discard_all(self, worker: Worker) -> None:
        self.park_all(worker)
        self.unpark(worker)
        for key in worker.keys:
            if key in self.lines and not self.lines[key]:
                del self.lines[key]

    def discard(self, worker: Worker, serials: list[int]) -> None:
        unwanted = set(serials)
        for token in self.under(own_key(worker.name)):
            if token.serial in unwanted:
                self.remove(token)
        for token in self.unpark(worker):
            if token.serial not in unwanted:
                self.park(token)

    def held(self) -> list[Token]:
        return self.under(EVERYONE) + [token for some in self._parked.values() for token in some]

    def clear(self) -> None:
        self.lines.clear()
        self._parked.clear()
        self.size = 0
