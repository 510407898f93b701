"""Requests that a policy holds for about a round trip, while it awaits an answer."""

from typing import Final

from jiq_common.core.model.request import Request
from jiq_common.core.structures.keyed_queue import Keyed, KeyedQueue
from jiq_common.core.timing import NEVER

_NO_KEYS: Final[list[str]] = []


class Hold(Keyed):
    """A hold that has `keys` is ended early by an idle token that bears one of them."""

    __slots__ = ("requests", "deadline", "held", "earlier", "later")

    def __init__(
        self, requests: list[Request], deadline: float, keys: list[str] = _NO_KEYS
    ) -> None:
        self.requests = requests
        self.deadline = deadline
        self.keys = keys
        self.since = deadline  # the one that must end first is first for a token
        self.held = False
        self.earlier: Hold | None = None
        self.later: Hold | None = None

    def expire(self, now: float) -> None:
        """No answer has come in time, so place the requests without it."""
        raise NotImplementedError

    def found_token(self) -> None:
        """Its one request is about to be given an idle token."""

    def abandon(self) -> None:
        """Another policy takes the requests over."""

    def wanted(self) -> list[Request]:
        """The requests whose clients have not left meanwhile."""
        for request in self.requests:
            if request.cancelled:
                return [each for each in self.requests if not each.cancelled]
        return self.requests


class Holds:
    """They form a linked list, since most are gone again before the next one comes."""

    def __init__(self) -> None:
        self.deadline = NEVER  # it may be earlier than any hold's, which costs one idle wake
        self._newest: Hold | None = None
        self._for_tokens: KeyedQueue[Hold] = KeyedQueue()

    def add(self, hold: Hold) -> None:
        hold.held = True
        if self._newest is not None:
            hold.earlier, self._newest.later = self._newest, hold
        self._newest = hold
        if hold.keys:
            self._for_tokens.add(hold)
        if hold.deadline < self.deadline:
            self.deadline = hold.deadline

    def remove(self, hold: Hold) -> None:
        assert hold.held
        hold.held = False
        earlier, later = hold.earlier, hold.later
        if earlier is not None:
            earlier.later, hold.earlier = later, None
        if later is not None:
            later.earlier, hold.later = earlier, None
        else:
            self._newest = earlier
        if hold.keys:
            self._for_tokens.remove(hold)

    def take_for_token(self, keys: list[str]) -> Request | None:
        """The held request that gets an idle token with these keys."""
        while self._for_tokens.size:
            hold = self._for_tokens.oldest(keys)
            if hold is None:
                break
            self.remove(hold)
            if not hold.requests[0].cancelled:
                hold.found_token()
                return hold.requests[0]
        return None

    def wake(self, now: float) -> None:
        self.deadline = NEVER
        if self._newest is None:
            return
        for hold in self._oldest_first():
            if hold.deadline > now:
                self.deadline = min(self.deadline, hold.deadline)
            elif hold.held:
                self.remove(hold)
                hold.expire(now)

    def abandon(self) -> list[Request]:
        """End every hold, and return the requests."""
        requests: list[Request] = []
        for hold in self._oldest_first():
            self.remove(hold)
            hold.abandon()
            requests += hold.wanted()
        return requests

    def _oldest_first(self) -> list[Hold]:
        holds: list[Hold] = []
        hold = self._newest
        while hold is not None:
            holds.append(hold)
            hold = hold.earlier
        holds.reverse()
        return holds
