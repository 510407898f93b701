"""What an engine's own counts of running and waiting requests say of its slots.

Requests also wait while the engine reads a long prompt. So waiting shows the slots only if requests
have ended meanwhile and the engine has filled up to the same number again, or its memory is full,
or they have waited for as long as it took to replace the whole batch twice.
"""

from typing import Final

MEMORY_FULL: Final = 0.85  # of the cache
MAX_READINGS: Final = 256
# Readings in a row with requests waiting, and the requests that must have ended between them.
FEW_READINGS: Final = 3
FEW_ENDS: Final = 2
MANY_READINGS: Final = 20
# A count below this often stands still by chance while prompts are read, so it takes more readings.
SMALL_COUNT: Final = 16
SMALL_READINGS: Final = 10
FIRST_ENDS: Final = (
    8  # at one level, for the first number; fewer happen by chance among long prompts
)


class Reading:
    def __init__(self, running: int, waiting: int, memory: float) -> None:
        self.running = running
        self.waiting = waiting
        self.memory = memory  # the share of the cache that running requests hold
        self.outside = 0  # requests that did not come through jiq
        self.ends = 0


class Gauges:
    def __init__(self) -> None:
        self._readings: list[Reading] = []

    def add(self, reading: Reading, load: int, ends: int) -> None:
        """`load` requests are there through jiq, and `ends` of them have ever ended."""
        reading.outside = max(reading.running + reading.waiting - load, 0)
        reading.ends = ends
        self._readings.append(reading)
        del self._readings[:-MAX_READINGS]

    def ours(self, running: int) -> int:
        """Of so many slots, those that other traffic leaves. jiq never cedes the last quarter."""
        # The gauges lag a little, so only what all recent readings show is other traffic.
        outside = min([each.outside for each in self._readings[-FEW_READINGS:]])
        return max(running - outside, (running + 3) // 4)

    def slots(self, believed: int) -> int:
        """It returns 0 unless requests are waiting for a slot."""
        last = self._readings[-1]
        most, least, count = last.running, last.running, 0
        for reading in reversed(self._readings):
            if not (reading.waiting and reading.running):
                break
            most, least = max(most, reading.running), min(least, reading.running)
            count, ends = count + 1, last.ends - reading.ends
            # It takes more to lower them, since a count may well stand still for a moment.
            needed = (most if self.ours(most) < believed else 0) if believed else FIRST_ENDS
            is_lasting = most >= SMALL_COUNT or count >= SMALL_READINGS or not needed
            is_level = most == least and ends >= needed and is_lasting
            is_full = is_level or min(reading.memory, last.memory) >= MEMORY_FULL
            if is_full and count >= FEW_READINGS and ends >= FEW_ENDS:
                return self.ours(most)
            if count >= MANY_READINGS and ends >= 2 * most:
                return self.ours(most)
        return 0
