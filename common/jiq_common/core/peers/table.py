"""The shared table, which holds all that dispatchers tell each other.

Each dispatcher writes its own rows and keeps a replica of each peer's. It sends the state that has
changed, and not each event, so changes merge while they wait. A new link opens with all rows. When
a link ends, the peer's rows go once their kind's lifetime has passed.
"""

from typing import Final

from jiq_common.core.messages import (
    CHANGES,
    FIRST_PART,
    LAST_PART,
    BetweenPeers,
    Fields,
    Row,
    Update,
)
from jiq_common.core.peers.peers import Peers, Topic
from jiq_common.core.peers.rows import Due, Kind, Rows, Writer
from jiq_common.core.timing import NEVER

# Each dispatcher sends no more than its part of this, so none hears more, however busy the rest.
MAX_UPDATES_HEARD: Final = 4000.0  # a second
BURST: Final = 8  # updates that may follow each other at once
MAX_ROWS: Final = 1 << 16  # of one kind from one peer
MAX_UPDATE: Final = 1 << 16  # bytes, roughly, unless one row is larger
LINGER: Final = 3.0  # seconds for a dead peer's requests to end at their backends


class Replica(Writer):
    def __init__(self, name: str, incarnation: int) -> None:
        super().__init__(name, incarnation)
        self.rows: dict[Rows, dict[str, Fields]] = {}
        self.unrepeated: dict[tuple[Rows, str], None] = {}  # so far, on its new link
        self.heard = 0.0
        self.until = NEVER  # if it is known to be dead


class Table(Topic):
    def __init__(self, peers: Peers, incarnation: int) -> None:
        self.incarnation = incarnation
        self.due = Due()
        self.linger = LINGER
        self._peers = peers
        self._kinds: dict[str, Rows] = {}
        self._linked: dict[str, Replica] = {}
        self._lost: list[Replica] = []
        self._paid_until = -NEVER  # by the updates that have been sent

    def add(
        self, name: str, kind: Kind, least: tuple[int, int, int], lifetime: float = 0.0
    ) -> Rows:
        """Register a kind, whose rows have at `least` so many whole numbers, reals and texts.

        A lost peer's rows stand for `lifetime` seconds from when it was last heard.
        """
        assert name not in self._kinds
        rows = self._kinds[name] = Rows(name, kind, least, lifetime, self.due)
        return rows

    def own_rows(self) -> dict[tuple[str, str], Fields]:
        """This dispatcher's rows by kind and key, as they were last sent."""
        kinds = self._kinds.values()
        return {(rows.name, key): row for rows in kinds for key, row in rows.sent.items()}

    def rows_of(self, peer: str) -> dict[tuple[str, str], Fields]:
        """A peer's rows by kind and key, with any that linger from its earlier starts."""
        found: dict[tuple[str, str], Fields] = {}
        for replica in [*self._lost, *self._linked.values()]:
            if replica.name == peer:
                for rows, theirs in replica.rows.items():
                    found.update({(rows.name, key): row for key, row in theirs.items()})
        return found

    # Sending

    def flush(self, now: float) -> None:
        """Send all that has changed. The core calls this when `due.deadline` has come."""
        due = self.due
        due.wanted = due.deadline = NEVER
        changes: list[Row] = []
        for rows in self._kinds.values():
            if rows.unsent:
                self._collect(now, rows, changes)
        if changes and self._peers.names:
            for part in _parts(changes):
                self._peers.broadcast(Update(part, CHANGES, 0))
            spacing = len(self._peers.names) / MAX_UPDATES_HEARD
            self._paid_until = max(self._paid_until, now) + spacing
            due.allowed = self._paid_until - BURST * spacing

    def _collect(self, now: float, rows: Rows, changes: list[Row]) -> None:
        keys, rows.unsent = rows.unsent, {}
        for key in keys:
            fields = rows.kind.write(now, key)
            if fields is None:
                if key in rows.sent:
                    del rows.sent[key]
                    changes.append((rows.name, key, None))
            elif fields != rows.sent.get(key):
                rows.sent[key] = fields
                changes.append((rows.name, key, fields))

    def peer_joined(self, now: float, peer: str) -> None:
        """It gets the rows as the others have them, and with them the changes that follow."""
        everything: list[Row] = []
        for rows in self._kinds.values():
            for key, fields in rows.sent.items():
                everything.append((rows.name, key, fields))
        parts = _parts(everything)
        for index, part in enumerate(parts):
            stage = (FIRST_PART if index == 0 else 0) | (LAST_PART if part is parts[-1] else 0)
            self._peers.send(peer, Update(part, stage, self.incarnation))

    # Hearing

    def hear(self, now: float, peer: str, message: BetweenPeers) -> None:
        assert isinstance(message, Update)
        if message.stage & FIRST_PART and peer in self._peers.names:
            self._open(now, peer, message.incarnation)
        replica = self._linked.get(peer)
        if replica is None:
            return
        replica.heard = now
        for name, key, fields in message.rows:
            rows = self._kinds.get(name)
            if rows is not None and (fields is None or rows.fits(fields)):
                self._store(now, replica, rows, key, fields)
        if message.stage & LAST_PART:
            for stale, key in list(replica.unrepeated):
                self._store(now, replica, stale, key, None)
            for rows in self._kinds.values():
                rows.kind.caught_up(now, replica)

    def heard_from(self, now: float, peer: str) -> None:
        """The lifetime of the peer's rows starts anew, though none has changed."""
        replica = self._linked.get(peer)
        if replica is not None:
            replica.heard = now

    def _open(self, now: float, peer: str, incarnation: int) -> None:
        self.peer_lost(now, peer)
        replica = Replica(peer, incarnation)
        for earlier in list(self._lost):
            if earlier.name == peer and earlier.incarnation == incarnation:
                replica = earlier
                self._lost.remove(earlier)
        self.peer_died(now, peer)  # any other start of it has ended
        replica.until = NEVER
        replica.unrepeated = {
            (rows, key): None for rows, some in replica.rows.items() for key in some
        }
        self._linked[peer] = replica

    def _store(
        self, now: float, replica: Replica, rows: Rows, key: str, fields: Fields | None
    ) -> None:
        theirs = replica.rows.get(rows)
        if theirs is None:
            theirs = replica.rows[rows] = {}
        if replica.unrepeated:
            replica.unrepeated.pop((rows, key), None)
        old = theirs.get(key)
        if fields is not None and (old is not None or len(theirs) < MAX_ROWS):
            theirs[key] = fields
            rows.kind.read(now, replica, key, old, fields)
        elif old is not None:
            del theirs[key]
            rows.kind.read(now, replica, key, old, None)

    # Forgetting

    def peer_lost(self, now: float, peer: str) -> None:
        replica = self._linked.pop(peer, None)
        if replica is not None:
            self._lost.append(replica)
            self._forget(now)

    def peer_died(self, now: float, peer: str) -> None:
        """It is not running, so its rows need only outlast the requests that it left behind."""
        for replica in self._lost:
            if replica.name == peer:
                replica.until = min(replica.until, now + self.linger)

    def beat(self, now: float) -> None:
        if self._lost:
            self._forget(now)

    def _forget(self, now: float) -> None:
        for replica in list(self._lost):
            for rows, theirs in list(replica.rows.items()):
                if not theirs or now >= min(replica.heard + rows.lifetime, replica.until):
                    for key in list(theirs):
                        self._store(now, replica, rows, key, None)
                    del replica.rows[rows]
            if not replica.rows:
                self._lost.remove(replica)


def _parts(rows: list[Row]) -> list[list[Row]]:
    """Cut rows into updates that fit a frame. There is always one, which may be empty."""
    if len(rows) < 2:
        return [rows]
    parts: list[list[Row]] = [[]]
    size = 0
    for row in rows:
        if size > MAX_UPDATE:
            parts.append([])
            size = 0
        parts[-1].append(row)
        fields = row[2]
        size += 16 + len(row[1])
        if fields is not None:
            size += 9 * (len(fields[0]) + len(fields[1]))
            for text in fields[2]:
                size += len(text)
    return parts
