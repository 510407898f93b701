"""Borrowing: asking peers for tokens, and remembering what they asked of us."""

from typing import Final

from jiq_common.core.desk import Desk
from jiq_common.core.iqueue import Token
from jiq_common.core.keyed_queue import Keyed, KeyedQueue
from jiq_common.core.lending import grant_of, send_grant
from jiq_common.core.messages import Want
from jiq_common.core.sampling import pick

MAX_STANDING: Final = 4096
MAX_PATH: Final = 64
BUSY_HOP_COST: Final = 4


class Standing(Keyed):
    """A peer's want that we could not meet. `since` is when its oldest request arrived."""

    __slots__ = ("id", "path", "count", "spacing", "heard")

    def __init__(self, now: float, want: Want, count: int) -> None:
        self.keys = list(dict.fromkeys(want.keys))
        self.since = now - want.oldest
        self.id = (want.path[0], want.keys[0])
        self.path = want.path
        self.count = count
        self.spacing = (want.oldest - want.youngest) / max(count - 1, 1)
        self.heard = now


class Wants:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self.standing: KeyedQueue[Standing] = KeyedQueue()
        self._by_id: dict[tuple[str, str], Standing] = {}

    def ask(self, keys: list[str], count: int, oldest: float, youngest: float, budget: int) -> None:
        desk = self._desk
        if desk.peers:
            want = Want([desk.name], keys, count, oldest, youngest, budget)
            desk.outbox.append((pick(desk.uniform, desk.peers), want))

    def answer(self, now: float, want: Want, newest_first: bool) -> None:
        """Lend what we have. What is left of the want stands here, and walks on."""
        desk = self._desk
        if not want.path or not want.keys:
            return
        count = want.count
        while count > 0:
            token = desk.iqueue.take(want.keys, newest_first)
            if token is None:
                break
            if not send_grant(desk, want.path, grant_of(token)):
                desk.iqueue.add_first(token)
                return
            count -= 1
        if count <= 0:
            return
        self._remember(Standing(now, want, count))
        # Where requests wait too, tokens are scarce everywhere and a long walk finds none.
        busy = desk.waiting.oldest(want.keys) is not None
        budget = want.budget - (BUSY_HOP_COST if busy else 1)
        if budget <= 0 or len(want.path) >= MAX_PATH:
            return
        unvisited = [peer for peer in desk.peers if peer not in want.path]
        if unvisited:
            path = [*want.path, desk.name]
            onward = Want(path, want.keys, count, want.oldest, want.youngest, budget)
            desk.outbox.append((pick(desk.uniform, unvisited), onward))

    def neediest(self, now: float, token: Token, lifetime: float) -> Standing | None:
        """The freshest want that this token can meet: the likeliest to be unmet still."""
        while self.standing.size:
            standing = self.standing.newest(token.keys)
            if standing is None or now - standing.heard <= lifetime:
                return standing
            self._drop(standing)
        return None

    def meet(self, standing: Standing, token: Token) -> bool:
        sent = send_grant(self._desk, standing.path, grant_of(token))
        standing.count -= 1
        standing.since += standing.spacing
        if not sent or standing.count <= 0:
            self._drop(standing)
        return sent

    def _remember(self, standing: Standing) -> None:
        earlier = self._by_id.get(standing.id)
        if earlier is not None:
            self._drop(earlier)
        elif len(self._by_id) >= MAX_STANDING:
            self._drop(next(iter(self._by_id.values())))
        self._by_id[standing.id] = standing
        self.standing.add(standing)

    def _drop(self, standing: Standing) -> None:
        del self._by_id[standing.id]
        self.standing.remove(standing)
