"""This module decides how much a stream's sender may have under way.

A window begins narrow, and is widened once its data moves on. It then grows for as long as it is
used up within a few round trips, as QUIC's does. gRPC's way, to count the bytes that come during
a ping, would trip a server's limit on pings.
"""

from typing import Final

from jiq_common.http.h2 import limits
from jiq_common.http.h2.limits import MAX_GROWN_WINDOW, NARROW_WINDOW, WIDE_WINDOW

_SLOW: Final = 1.0  # a stream that takes longer to earn a credit needs no wider window
_QUICK: Final = 1.5  # round trips between two credits, below which the window holds it back
_SLACK: Final = 8.0  # and above which the window is wider than it needs
_FACTOR: Final = 4


class Reserve:
    """It bounds the growth of all windows together, since clients can open many connections."""

    __slots__ = ("spare",)

    def __init__(self) -> None:
        self.spare = limits.GROWTH_RESERVE


RESERVE: Final = Reserve()  # this process's


class Budget:
    """It bounds what the streams of one client's connection have under way, in both directions."""

    __slots__ = ("places", "spare", "reserve", "uploads", "downloads")

    def __init__(self, places: int, reserve: Reserve) -> None:
        self.places = places  # for wide streams
        self.spare = limits.GROWTH_BUDGET
        self.reserve = reserve
        # The widths that were needed last, to which the next streams go at once
        self.uploads = self.downloads = WIDE_WINDOW


class Share:
    """A share is what one stream has taken of its client's budget, until the stream closes."""

    __slots__ = ("budget", "_has_place", "_taken", "_is_closed")

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._has_place = self._is_closed = False
        self._taken = 0

    @property
    def is_crowded_out(self) -> bool:
        return not (self._has_place or self.budget.places)

    def take_place(self) -> bool:
        if not (self._has_place or self._is_closed) and self.budget.places:
            self._has_place = True
            self.budget.places -= 1
        return self._has_place

    def take(self, size: int) -> int:
        """This returns how much was taken. A negative `size` gives back.

        A stream gets at most as much as it leaves, so one that stalls shuts no other out.
        """
        if self._is_closed:
            return 0
        budget = self.budget
        spare = min(budget.spare, budget.reserve.spare)
        size = min(size, max((spare - self._taken) // 2, 0))
        self._taken += size
        budget.spare -= size
        budget.reserve.spare -= size
        return size

    def close(self) -> None:
        self.take(-self._taken)
        if self._has_place:
            self.budget.places += 1
        self._has_place, self._is_closed = False, True


class Window:
    """This is the window for what comes on one stream."""

    __slots__ = ("left", "share", "_width", "_is_upload", "_credited_at")

    def __init__(self, share: Share, is_upload: bool, now: float) -> None:
        self.left = self._width = NARROW_WINDOW
        self.share = share
        self._is_upload = is_upload
        self._credited_at = now

    @property
    def is_low(self) -> bool:
        return self.left <= self._width // 2

    def refill(self, now: float, round_trip: float) -> int:
        """This returns the credit for a window that `is_low`, and whose data has all moved on."""
        took, self._credited_at = now - self._credited_at, now
        share, budget = self.share, self.share.budget
        most = min(max(int(limits.TOP_SPEED * round_trip), WIDE_WINDOW), MAX_GROWN_WINDOW)
        if self._width == NARROW_WINDOW:
            if took < _SLOW + round_trip and share.take_place():
                needed = budget.uploads if self._is_upload else budget.downloads
                self._width = WIDE_WINDOW + share.take(min(needed, most) - WIDE_WINDOW)
        elif took < _QUICK * round_trip:
            self._resize(min(self._width * _FACTOR, most))
        elif took > _SLACK * round_trip and self._width > WIDE_WINDOW:
            self._resize(self._width // 2)
        credit, self.left = self._width - self.left, self._width
        return credit

    def _resize(self, width: int) -> None:
        self._width += self.share.take(max(width, WIDE_WINDOW, self.left + 1) - self._width)
        if self._is_upload:
            self.share.budget.uploads = self._width
        else:
            self.share.budget.downloads = self._width
