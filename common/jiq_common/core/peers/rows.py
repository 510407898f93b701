"""A kind of row in the shared table.

To add one, subclass `Kind`, and register it with `Table.add`. Call `touch` on the `Rows` that this
returns whenever what a row says has changed. The table does the rest: it sends the row, gives it
to dispatchers that start later, and takes it away when its writer has gone.

A row holds only what a link carries: whole numbers from 0 and below 2**63, finite real numbers, and
printable texts of up to 1,024 characters, which goes for its key too. A peer ends the link on which
anything else comes, so hash or limit what a client or an operator has named.
"""

from typing import Final

from mypy_extensions import mypyc_attr

from jiq_common.core.messages import Fields
from jiq_common.core.timing import NEVER

AT_ONCE: Final = 0.0  # as the time by which a change is due
MAX_UNSENT: Final = 256  # changed rows of one kind, beyond which none waits any longer
# A count's change may wait for this share of a service time for each request that it counts,
# beyond the first few, since a choice hangs less on one request the more there are.
SLACK_PER_REQUEST: Final = 0.002
FEW: Final = 3
MOST_SLACK: Final = 0.02
SOON: Final = 0.1  # service times, for a change on which no choice hangs yet


class Writer:
    """One start of one peer. Every row has a single writer, so rows never conflict."""

    def __init__(self, name: str, incarnation: int) -> None:
        self.name = name
        self.incarnation = incarnation


@mypyc_attr(allow_interpreted_subclasses=True)
class Kind:
    def write(self, now: float, key: str) -> Fields | None:
        """What this dispatcher's row says now, or None if it has no such row."""
        raise NotImplementedError

    def read(
        self, now: float, writer: Writer, key: str, old: Fields | None, new: Fields | None
    ) -> None:
        """A peer's row has changed. None stands for no row. A new link repeats every row."""
        raise NotImplementedError

    def caught_up(self, now: float, writer: Writer) -> None:
        """All of this peer's rows have come over its new link."""


class Due:
    """When the next changes must be sent. All kinds share one, since they travel together."""

    def __init__(self) -> None:
        self.wanted = NEVER
        self.allowed = -NEVER
        self.deadline = NEVER
        self._is_held = False

    def by(self, when: float) -> None:
        if when < self.wanted:
            self.wanted = when
            self._reckon()

    def hold(self, held: bool) -> None:
        """Nothing is due while the driver could not send it anyway, so changes merge for free."""
        self._is_held = held
        self._reckon()

    def _reckon(self) -> None:
        self.deadline = NEVER if self._is_held else max(self.wanted, self.allowed)


class Rows:
    """This dispatcher's rows of one kind."""

    def __init__(
        self, name: str, kind: Kind, least: tuple[int, int, int], lifetime: float, due: Due
    ) -> None:
        self.name = name
        self.kind = kind
        self.least = least  # a row with fewer whole numbers, real numbers or texts is ignored
        self.lifetime = lifetime  # of a peer's rows, from when it was last heard, once it is lost
        self.sent: dict[str, Fields] = {}
        self.unsent: dict[str, None] = {}
        self._due = due

    def touch(self, key: str, when: float) -> None:
        """Have the row sent by `when`, as it is by then. It goes sooner if another row must."""
        self.unsent[key] = None
        self._due.by(when if len(self.unsent) < MAX_UNSENT else AT_ONCE)

    def hurry(self, when: float) -> None:
        """Have the rows that were touched sent by `when`."""
        self._due.by(when)

    def fits(self, fields: Fields) -> bool:
        whole, real, texts = self.least
        return len(fields[0]) >= whole and len(fields[1]) >= real and len(fields[2]) >= texts


def count_due(now: float, count: int, service_time: float) -> float:
    """When a change in a count of requests must be told."""
    if count <= FEW:
        return AT_ONCE
    return now + min(SLACK_PER_REQUEST * (count - FEW), MOST_SLACK) * service_time
