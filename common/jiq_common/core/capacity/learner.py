"""The state machine that learns one inference server's slots.

A sidecar drives it, or else the one dispatcher that learns for all. The driver tells it of each
generation, gives it what the engine says of itself, and calls `beat` twice a second.

A queue inside the server shows its slots, and the limit then removes that queue. So that more room
would show too, a probe now and then lets a few more requests in.
"""

import math
from typing import Final

from jiq_common.core.capacity.gauges import MEMORY_FULL, Gauges, Reading
from jiq_common.core.capacity.pace import Pace
from jiq_common.core.capacity.timings import MAX_SAMPLES, Timings, Visit
from jiq_common.core.messages import Slots
from jiq_common.core.timing import NEVER

AUTO: Final = "auto"  # in place of a number of slots
MAX_SLOTS: Final = 4096
FIRST_LIMIT: Final = 64
HEADROOM: Final = 1.5  # over the most that have run at once, until the slots are known
UNANSWERED: Final = -1  # in place of a number of tokens
# The certainty that it takes to lower the slots, and to raise them. In doubt the server is full.
TO_LOWER: Final = 3.0
TO_LOWER_PER_ROOT: Final = 0.33  # of the samples' number, since many make any quirk certain
TO_TRIM: Final = 2.0  # to lower them by a little
LITTLE: Final = 1 / 8
TO_RAISE: Final = 1.2
TO_RAISE_BY_WHOLES: Final = 1.6
TO_GO_ON: Final = 0.9  # with a probe of a small batch, which brings few samples
# A large batch does nearly as much with one request less, and its times say less of that one.
LARGE: Final = 24
TO_TRIM_LARGE: Final = 1.2
TO_RAISE_LARGE_BY_WHOLES: Final = 2.6
GAUGES_LAST: Final = 3.0  # seconds, after which the times of answers decide again
ACCOUNTED_FOR: Final = 0.75  # of our requests; gauges that show fewer are stale or partial
FIRST_STEP: Final = 1 / 16  # of the slots
STEP_GROWTH: Final = 4  # a probe tries so many times the room that the last one found
LONG_STEP: Final = 16  # beyond this it adds at most half, since its prompts stall the server
# Between probes, at least so many seconds pass, so many service times, and so many requests end.
REST_SECONDS: Final = 8.0
REST_TIMES: Final = 3.0
REST_ENDS: Final = 16
FIRST_REST: Final = 1 / 4  # of those times and ends, since a new number may be a wrong one
REST_IF_STATED: Final = 8  # times as long; only a proxy before several would state too few
NEWS: Final = 0.03  # the change in a server's worth that is told
# If answers come whole, a probe lasts so many service times, or as long as so many ends take.
PROBE_TIMES: Final = 0.5
PROBE_ENDS: Final = 32
FIRST_BATCHES: Final = 2  # of whole answers, before they may change a number


class SlotLearner:
    def __init__(self, slots: int = 0) -> None:
        self.slots = slots  # 0: not known
        self._stated = 0
        self._generous = FIRST_LIMIT  # the limit while the slots are not known
        self._timings = Timings()
        self._gauges = Gauges()
        self._pace = Pace()
        self._gauged = -NEVER
        self._memory = 0.0
        self._found = 0  # the room that the last probe found, if it met no queue
        self._rests = FIRST_REST  # it doubles with each probe that finds nothing
        self._extra = 0  # requests that a probe lets in
        self._probe_ends = NEVER  # until the server has been filled beyond its slots
        self._rested = -NEVER  # since when, and since how many ends
        self._rested_ends = -REST_ENDS
        self._beyond = False  # a new sample has come from beyond the slots
        self._saw_room = False  # the last such sample has hardly waited, so a probe goes on
        self._is_unsure = False  # the gauges show the slots not full, so a probe goes on

    @property
    def limit(self) -> int:
        """How many requests the server should be given now."""
        return min(self.slots + self._extra if self.slots else self._generous, MAX_SLOTS)

    def report(self) -> Slots:
        return Slots(self.slots, self.limit, self.slots / self._pace.stretch(self.slots))

    def has_news(self, told: Slots) -> bool:
        new = self.report()
        differs = abs(new.worth - told.worth) > NEWS * new.worth
        return differs or new.slots != told.slots or new.limit != told.limit

    # Generations. `load` counts those at the server, without the one that comes or goes.

    def arrive(self, now: float, load: int) -> Visit:
        visit = self._timings.arrive(now, load)
        visit.area = self._pace.count(now, load + 1)
        return visit

    def first_token(self, now: float, visit: Visit) -> None:
        self._observe(now, visit, 0)

    def leave(self, now: float, load: int, visit: Visit | None, tokens: int) -> None:
        """`tokens` is the length of its answer, or 0 if that is not known."""
        self._pace.count(now, load)
        if visit is not None and tokens > UNANSWERED:
            self._observe(now, visit, tokens)
            self._pace.served(now, visit, tokens, self.slots)
        self._timings.ended(now)

    def _observe(self, now: float, visit: Visit, tokens: int) -> None:
        if visit.seen < 0:
            self._timings.observe(now, visit, tokens, self.slots or self._generous)
            if 0 < self.slots <= visit.ahead:
                self._beyond, self._saw_room = True, visit.beside >= visit.ahead

    # What the engine says

    def state(self, now: float, slots: int) -> None:
        """The engine was started with so many slots, or 0 if it does not say."""
        slots = min(slots, MAX_SLOTS)
        if slots != self._stated:
            self._stated = slots
            if slots:
                self._timings.forget(now)
                self._settle(now, slots)

    def read(self, now: float, reading: Reading, load: int) -> None:
        if reading.running + reading.waiting + 1 < ACCOUNTED_FOR * load:
            return
        gauges = self._gauges
        gauges.add(reading, load, self._timings.ends)
        self._gauged, self._memory = now, reading.memory
        running = gauges.ours(reading.running)
        self._is_unsure = running < self.slots and reading.memory < MEMORY_FULL
        if slots := gauges.slots(self.slots):
            if slots != self.slots:
                self._settle(now, slots)
        elif not self.slots:
            self._make_room(running)
        elif min(running, load) > self.slots:
            # Those that wait may be waiting for their prompts to be read, so the probes go on.
            found = min(running, load) - self.slots
            self._rise(now, self.slots + found, 0 if reading.waiting else found)

    def restart(self) -> None:
        """The server may have other flags now, so the next probe need not wait."""
        self._timings.samples.clear()
        if not self._stated:
            self._rested, self._rested_ends = -NEVER, -REST_ENDS

    # Deciding

    def beat(self, now: float, load: int) -> None:
        timings = self._timings
        gauged = now - self._gauged < GAUGES_LAST
        enough = 1 if self._beyond else len(timings.samples) // 8 + 1
        if not gauged and timings.samples and timings.fresh >= enough:
            self._judge(now)
        if self.slots:
            self._probe(now, load, gauged)

    def _judge(self, now: float) -> None:
        timings = self._timings
        was_beyond, self._beyond, are_whole = self._beyond, False, timings.are_whole
        if are_whole and len(timings.samples) < min(FIRST_BATCHES * self.slots, MAX_SAMPLES):
            return
        fit = timings.fit(self.slots)
        if fit.slots < (self.slots or fit.top) and self._may_lower(fit.slots, fit.certainty):
            self._settle(now, fit.slots)
        elif not self.slots:
            self._make_room(fit.slots if are_whole else timings.most_at_once())
        elif fit.slots > self.slots and fit.certainty >= self._to_raise(are_whole):
            if fit.queue < TO_TRIM:
                self._rise(now, fit.slots, fit.slots - self.slots)
                return
            if fit.top - fit.slots > LITTLE * fit.slots:
                timings.forget(now)  # the probe's many prompts have blurred the times
            self._settle(now, fit.slots)
        elif was_beyond and are_whole and self.slots < min(fit.slots, LARGE):
            self._saw_room = self._saw_room or fit.certainty >= TO_GO_ON

    def _may_lower(self, slots: int, certainty: float) -> bool:
        if self.slots and self.slots - slots <= LITTLE * self.slots:
            return certainty >= (TO_TRIM_LARGE if self.slots >= LARGE else TO_TRIM)
        needed = max(TO_LOWER, TO_LOWER_PER_ROOT * math.sqrt(len(self._timings.samples)))
        return certainty >= needed and self._timings.queue_stands(slots)

    def _to_raise(self, are_whole: bool) -> float:
        if not are_whole:
            return TO_RAISE
        return TO_RAISE_LARGE_BY_WHOLES if self.slots >= LARGE else TO_RAISE_BY_WHOLES

    def _make_room(self, running: int) -> None:
        self._generous = max(self._generous, int(HEADROOM * running))

    def _settle(self, now: float, slots: int) -> None:
        if not self.slots:
            self._pace.forget()
        self.slots = min(slots, MAX_SLOTS)
        self._found, self._rests, self._saw_room = 0, FIRST_REST, False
        self._rest(now)

    def _rise(self, now: float, slots: int, found: int) -> None:
        """There may be more room yet, so the next probe follows at once."""
        self._settle(now, slots)
        if self.slots != self._stated:
            self._found = found
            self._rested, self._rested_ends = -NEVER, -REST_ENDS

    def _rest(self, now: float) -> None:
        self._extra, self._probe_ends = 0, NEVER
        self._rested, self._rested_ends = now, self._timings.ends

    def _probe(self, now: float, load: int, gauged: bool) -> None:
        if not self._extra:
            if self._saw_room or self._is_rested(now):
                self._extra, self._found = self._room_to_try(gauged), 0
        elif load > self.slots and self._probe_ends == NEVER:
            is_whole = not gauged and self._timings.are_whole
            times = min(PROBE_TIMES, PROBE_ENDS / self.slots) if is_whole else 0.0
            self._probe_ends = now + times * self._pace.time.mean
        if now >= self._probe_ends and not (self._saw_room or (gauged and self._is_unsure)):
            self._rests = min(2 * self._rests, 1.0)
            self._rest(now)

    def _is_rested(self, now: float) -> bool:
        longer = REST_IF_STATED if self.slots == self._stated else 1
        seconds = max(REST_SECONDS, self._rests * REST_TIMES * self._pace.time.mean)
        ends = self._timings.ends - self._rested_ends
        return now - self._rested >= longer * seconds and ends >= longer * self._rests * REST_ENDS

    def _room_to_try(self, gauged: bool) -> int:
        if gauged and self._memory >= MEMORY_FULL:
            return 1
        most = max(min(self.slots, LONG_STEP), self.slots // 2)
        extra = max(math.ceil(FIRST_STEP * self.slots), min(STEP_GROWTH * self._found, most))
        return min(extra, self._stated - self.slots) if self.slots < self._stated else extra
