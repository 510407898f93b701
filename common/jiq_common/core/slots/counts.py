"""The rows that say how many requests a dispatcher has at each plain backend, with no vote."""

from jiq_common.core.messages import Fields
from jiq_common.core.peers.rows import AT_ONCE, Kind, Writer
from jiq_common.core.peers.table import LINGER, Table
from jiq_common.core.slots.ledger import Ledger, add_count
from jiq_common.core.structures.running import RunningMean


class Counts(Kind):
    def __init__(self, table: Table, ledger: Ledger) -> None:
        self._ledger = ledger
        self._own: dict[str, int] = {}
        self._rows = table.add("load", self, (1, 0, 0), LINGER)
        self._changed = 0.0
        self._gap = RunningMean(20)  # seconds between two changes

    def change(self, now: float, backend: str, change: int, due: float) -> None:
        add_count(self._own, backend, change)
        self._ledger.count_unclaimed(backend, change)
        if self._changed:
            self._gap.add(now - self._changed)
        self._changed = now
        # Waiting is of use only if another change is likely to come meanwhile.
        self._rows.touch(backend, due if due - now > self._gap.mean else AT_ONCE)

    def write(self, now: float, key: str) -> Fields | None:
        count = self._own.get(key)
        return None if count is None else ([count], [], [])

    def read(
        self, now: float, writer: Writer, key: str, old: Fields | None, new: Fields | None
    ) -> None:
        change = (0 if new is None else new[0][0]) - (0 if old is None else old[0][0])
        self._ledger.count(key, change)
        self._ledger.count_unclaimed(key, change)
        if change < 0:
            self._ledger.freed.append(key)
