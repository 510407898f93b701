"""The timers of a simulation, in a calendar queue.

One heap of thousands of timers spends its time on cache misses. Here only those that are due soon
are sorted, and the others lie unsorted in a list for each later stretch of time, a day.
"""

from heapq import heappop, heappush
from typing import Final

from mypy_extensions import i64

from jiq_common.core.timing import NEVER

LAST_DAY: Final = 1e18


class Timer:
    __slots__ = ("number", "due", "is_soon")

    def __init__(self, number: int) -> None:
        self.due = NEVER
        self.is_soon = False
        self.number = number

    def prefetch(self) -> float:
        """Read the memory that its event will need. The sum only keeps the compiler from
        dropping the reads.
        """
        return 0.0


class Timers:
    """They go off in order of time, and then of number."""

    def __init__(self, day: float) -> None:
        self.next_due = NEVER
        self._days_per_second = 1 / day
        self._today = 0
        self._soon: list[Timer] = []  # the next one is last
        self._later: dict[int, list[Timer]] = {}
        self._days: list[int] = []  # the keys of _later, as a heap

    def set(self, timer: Timer, due: float) -> None:
        """A timer that is set for an earlier time stays so."""
        if due < timer.due:
            self._bring_forward(timer, due)

    def _bring_forward(self, timer: Timer, due: float) -> None:
        day = self._day_of(due)
        if not self._soon:
            self._today = day
        if timer.is_soon:
            self._soon.pop(self._place_of(timer))
        timer.due = due
        if day <= self._today:
            self._add_soon(timer)
            return
        timers = self._later.get(day)
        if timers is None:
            self._later[day] = [timer]
            heappush(self._days, day)
        else:
            timers.append(timer)

    def pop(self) -> Timer:
        """Unset the timer for `next_due`, and return it."""
        timer = self._soon.pop()
        timer.due = NEVER
        timer.is_soon = False
        self.next_due = self._soon[-1].due if self._soon else NEVER
        while self._days and not self._soon:
            self._turn_page()
        return timer

    def _turn_page(self) -> None:
        self._today = heappop(self._days)
        timers = self._later.pop(self._today)
        # In a loop this short, the processor waits for many cache misses at once, not one by one.
        for timer in timers:
            timer.prefetch()
        for timer in timers:  # it may have been set again since
            if not timer.is_soon and timer.due < NEVER and self._day_of(timer.due) == self._today:
                self._add_soon(timer)

    def _add_soon(self, timer: Timer) -> None:
        timer.is_soon = True
        self._soon.insert(self._place_of(timer), timer)
        if timer.due < self.next_due:
            self.next_due = timer.due

    def _place_of(self, timer: Timer) -> int:
        """How many go off after it. Compiled, this search costs far less than comparing tuples."""
        soon, due = self._soon, timer.due
        low: i64 = 0
        high: i64 = len(soon)
        while low < high:
            middle = (low + high) >> 1
            other = soon[middle]
            if other.due > due or (other.due == due and other.number > timer.number):
                low = middle + 1
            else:
                high = middle
        return low

    def _day_of(self, time: float) -> int:
        return int(min(time * self._days_per_second, LAST_DAY))
