"""How many slots best explain the times of a server's answers.

A server with c slots starts a request that finds k others there once k - c + 1 of them have ended.
So each c gives every request a start, and under the true one the times from the start are the most
regular (errors.py). A slow step or a larger batch adds the same to the times under all of them.
"""

import math
from collections import deque
from typing import Final

from jiq_common.core.capacity.errors import JITTER, cost, gains, of_answers, of_first_tokens
from jiq_common.core.timing import NEVER

MAX_ENDS: Final = 16384
MIN_SAMPLES: Final = 40  # that are kept; and so many for each slot, up to the most
SAMPLES_PER_SLOT: Final = 4
MAX_SAMPLES: Final = 512
ENOUGH: Final = 6  # samples of one kind
GRID: Final = 6  # candidates in each round of the search
# Answers of equal length fit only the very number, so all are tried on the last few samples.
SCANNED_SAMPLES: Final = 20
MAX_SCANNED: Final = 512
OUTLIERS: Final = 0.03  # the share of samples in which events may have been seen out of order
FEW_OUTLIERS: Final = 4  # among few samples
OVERTAKING: Final = 0.1  # seconds; requests that are sent within it reach a server in any order
# A queue stands if most of the latest samples, so many for each slot, have waited.
STANDING: Final = 1.5
MOST: Final = 0.75


class Visit:
    """One request at the server."""

    __slots__ = ("arrived", "ahead", "close", "ends", "seen", "tokens", "beside", "area")

    def __init__(self, now: float, ahead: int, close: int, ends: int) -> None:
        self.arrived = now
        self.ahead = ahead  # the requests that it found there
        self.close = close  # so many were sent only just before it
        self.ends = ends  # how many had ever ended by then
        self.seen = -1.0  # when its first token came, or its whole answer
        self.tokens = 0  # of a whole answer
        self.beside = 0  # so many of those ahead were still there when it ran
        self.area = 0.0  # see pace.py


class Fit:
    """`slots` explains the samples best. `top` is the most requests that any of them was among."""

    def __init__(self, slots: int, top: int, certainty: float, queue: float) -> None:
        self.slots = slots
        self.top = top
        self.certainty = certainty  # standard errors by which it beats the number believed so far
        self.queue = queue  # and by which it beats `top`, under which nothing has waited


class Timings:
    def __init__(self) -> None:
        self.fresh = 0  # samples since the last fit
        self.samples: list[Visit] = []
        self._ends: list[float] = []
        self._dropped = 0  # ends before those
        self._since = -NEVER
        self._arrivals: deque[float] = deque(maxlen=MAX_ENDS)  # the latest

    @property
    def ends(self) -> int:
        return self._dropped + len(self._ends)

    @property
    def are_whole(self) -> bool:
        """Whether most of the samples are whole answers, which say less than first tokens do."""
        return 2 * len([each for each in self.samples if each.tokens]) > len(self.samples)

    def forget(self, now: float) -> None:
        """Requests that have come so far will not count."""
        self.samples.clear()
        self._since = now

    def arrive(self, now: float, load: int) -> Visit:
        arrivals = self._arrivals
        while arrivals and arrivals[0] < now - OVERTAKING:
            arrivals.popleft()
        arrivals.append(now)
        return Visit(now, load, len(arrivals) - 1, self.ends)

    def ended(self, now: float) -> None:
        self._ends.append(now)
        if len(self._ends) > MAX_ENDS:
            del self._ends[: MAX_ENDS // 2]
            self._dropped += MAX_ENDS // 2
            self.samples = [each for each in self.samples if each.ends >= self._dropped]

    def observe(self, now: float, visit: Visit, tokens: int, slots: int) -> None:
        """Its first token has come, or else its whole answer of so many `tokens`."""
        visit.seen, visit.tokens = now, tokens
        visit.beside = max(visit.ahead - (self.ends - visit.ends), 0)
        if visit.ends >= self._dropped and visit.arrived >= self._since:
            self.samples.append(visit)
            self.fresh += 1
            del self.samples[: -min(max(SAMPLES_PER_SLOT * slots, MIN_SAMPLES), MAX_SAMPLES)]

    def most_at_once(self) -> int:
        """So many requests have run at once, if they reached the server in their order."""
        return _highest([each.beside for each in self.samples]) + 1

    def queue_stands(self, slots: int) -> bool:
        """Whether, with so many slots, most requests have waited while the batch was replaced.

        Those that a long prompt holds up wait too, but they all start together.
        """
        count = min(max(int(STANDING * slots), 2 * ENOUGH), MAX_SAMPLES)
        return len([each for each in self.samples[-count:] if each.ahead >= slots]) >= MOST * count

    def fit(self, believed: int) -> Fit:
        """With `believed` at 0, the number to beat is one under which nothing has waited."""
        self.fresh = 0
        samples = self.samples
        top = max([each.ahead for each in samples]) + 1
        believed = min(believed or top, top)
        proven = _highest([max(each.beside - each.close, 0) for each in samples]) + 1
        least = min(proven, believed)
        firsts = [each for each in samples if not each.tokens]
        wholes = [each for each in samples if each.tokens]
        kinds = [kind for kind in (firsts, wholes) if len(kind) >= ENOUGH]
        if least == top:
            return Fit(top, top, 0.0, 0.0)
        errors = {believed: [self._errors(kind, believed) for kind in kinds]}
        costs = {believed: _cost(errors[believed])}
        likely = self._scan(wholes[-SCANNED_SAMPLES:], least, min(top, least + MAX_SCANNED))
        best, low, high, step = believed, least, top, 2
        while step > 1:
            step = max((high - low + GRID - 1) // GRID, 1)
            for slots in [*range(low, high, step), high, *likely]:
                if slots not in costs:
                    errors[slots] = [self._errors(kind, slots) for kind in kinds]
                    costs[slots] = _cost(errors[slots])
                if costs[slots] < costs[best]:
                    best = slots
            low, high = max(best - step + 1, least), min(best + step - 1, top)
        certainty = _certainty(kinds, errors[believed], errors[best], min(best, believed))
        return Fit(best, top, certainty, _certainty(kinds, errors[top], errors[best], best))

    def _scan(self, wholes: list[Visit], low: int, high: int) -> list[int]:
        if len(wholes) < ENOUGH or high - low <= GRID:
            return []
        costs = [(cost(self._errors(wholes, slots)), slots) for slots in range(low, high)]
        return [slots for _, slots in sorted(costs)[:2]]

    def _errors(self, kind: list[Visit], slots: int) -> list[float]:
        times = self._times(kind, slots)
        if not kind[0].tokens:
            return of_first_tokens(times)
        # One that found a free slot came during a step, and waited for the next.
        steps = [each.tokens + (1 if each.ahead < slots else 0) for each in kind]
        arrivals = [each.arrived for each in kind]
        return of_answers(times, steps, arrivals, [each.seen for each in kind])

    def _times(self, visits: list[Visit], slots: int) -> list[float]:
        """From each one's start, if the server has so many slots. An impossible one is negative."""
        ends, times = self._ends, []
        for visit in visits:
            if visit.ahead < slots:
                times.append(visit.seen - visit.arrived)
                continue
            index = visit.ends - self._dropped + visit.ahead - slots
            start = ends[index] if index < len(ends) else self.samples[-1].seen + JITTER
            times.append(visit.seen - start)
        return times


def _highest(counts: list[int]) -> int:
    outliers = max(int(OUTLIERS * len(counts)), min(FEW_OUTLIERS, len(counts) // 3))
    return sorted(counts)[-1 - outliers]


def _cost(errors: list[list[float]]) -> float:
    return sum([cost(kind) for kind in errors], 0.0)


def _certainty(
    kinds: list[list[Visit]], before: list[list[float]], after: list[list[float]], slots: int
) -> float:
    """It is a paired test of two numbers, on the samples that have waited under the lower one."""
    total = squares = 0.0
    for index, kind in enumerate(kinds):
        gained = gains(before[index], after[index])
        for visit, gain in zip(kind[-len(gained) :], gained, strict=True):
            if visit.ahead >= slots:
                total += gain
                squares += gain * gain
    return total / math.sqrt(squares + 1.0)
