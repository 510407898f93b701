"""What dispatchers tell each other of their spending. losses.py counts what goes unheard.

A `spender` row says that its writer has budgets. A `spent` row has running totals for one quota,
so changes merge while they wait. Its readers answer with `Noted`, which on a new link also carries
the levels of their buckets.
"""

from collections import OrderedDict
from typing import Final

from jiq_common.core.budgets.losses import charge_death, charge_round, merge_levels
from jiq_common.core.budgets.quota import SLOTS, Bucket, Part, Quota, SlotCap
from jiq_common.core.budgets.spenders import Spender, Spenders
from jiq_common.core.messages import (
    FAREWELL,
    GREETING,
    MORE_LEVELS,
    RECEIPT,
    BetweenPeers,
    Fields,
    Noted,
    Row,
)
from jiq_common.core.peers.peers import Peers, Topic
from jiq_common.core.peers.rows import AT_ONCE, Kind, Writer
from jiq_common.core.peers.table import Table
from jiq_common.core.timing import NEVER

LAZY: Final = 0.25  # seconds for which a small change may wait
IDLE_ROW: Final = 10.0  # seconds with no change, after which a row is deleted
SWEEP: Final = 2048  # rows that one beat may delete
LEVELS_IN_A_MESSAGE: Final = 1024
JUST_LOST: Final = 3.0  # a peer that is found dead so soon after it closed its link died with it
UNWRITTEN: Final = 1 << 62  # as a serial


class Spending(Kind, Topic):
    def __init__(self, peers: Peers, table: Table) -> None:
        self.spenders = Spenders()
        self.quotas: dict[str, Quota] = {}
        self.enabled = False  # some tenant has had a limit here
        self.unsettled = False
        self.changed: dict[Quota, None] = {}  # by a peer; the budgets clear this
        self._peers = peers
        self._presence = table.add("spender", _Presence(self), (2, 0, 0))
        self._rows = table.add("spent", self, (4, 3, 0))
        self._touched: OrderedDict[Quota, float] = OrderedDict()  # those that have a row
        self._awaited: dict[Quota, None] = {}  # whose rows must go before the next confirmation
        self._owed: dict[Spender, list[Row]] = {}
        self._joined: dict[str, int] = {}  # our serial when each peer linked
        self._opening: dict[str, dict[Quota, None]] = {}  # the rows so far on a new link
        self._has_spent = False
        self._serial_seen = 0

    def quota(self, key: str) -> Quota:
        quota = self.quotas.get(key)
        if quota is None:
            is_cap = key.startswith(SLOTS)
            quota = SlotCap(key, self.spenders) if is_cap else Bucket(key, self.spenders)
            self.quotas[key] = quota
        return quota

    def awaits_peers(self) -> bool:
        """A peer's request may be waiting for a confirmation at any time."""
        return self.enabled

    def enable(self, now: float) -> None:
        self.enabled = True
        self._review()
        for spender in self.spenders.linked.values():
            if not spender.greeted:  # it could not answer while we had no row
                spender.owes_since = now

    # Telling

    def spend(self, now: float, quota: Quota, amount: float, weight: float) -> None:
        quota.spend(now, amount, weight)
        self._has_spent = True
        if weight != 1.0:
            self.spenders.weighted = UNWRITTEN
            self._awaited[quota] = None
            self._touch_presence()
        told = self._rows.sent.get(quota.key)
        untold = abs(quota.charged - (0.0 if told is None else told[1][1]))
        if quota.kind == SLOTS and amount < 0:
            urgent = quota.wants_of_peers() > 0
        else:
            urgent = 4 * untold > quota.allowance()
        self.touch(now, quota, AT_ONCE if urgent else now + LAZY)

    def touch(self, now: float, quota: Quota, when: float) -> None:
        self._touched[quota] = now
        self._touched.move_to_end(quota)
        self._rows.touch(quota.key, when)

    def write(self, now: float, key: str) -> Fields | None:
        quota, spenders = self.quotas.get(key), self.spenders
        if quota is None or quota not in self._touched:
            return None
        serial = spenders.serial = spenders.serial + 1
        quota.born = quota.born or serial
        if quota.wanted and not quota.round_serial:
            quota.round_serial = serial
        quota.written(serial)
        self._awaited.pop(quota, None)
        if spenders.weighted == UNWRITTEN and not self._awaited:
            spenders.weighted = serial
        self.unsettled = True
        totals = [quota.spent, quota.charged, quota.wanted]
        return [serial, quota.born, quota.stamp, spenders.side], totals, []

    def hurry(self) -> None:
        """Have the rows sent that stand in the way of a confirmation."""
        if self._owed and self._awaited:
            self._rows.hurry(AT_ONCE)

    def confirm(self, now: float) -> None:
        """Call it after the table's rows have had their chance to go."""
        if self.spenders.serial != self._serial_seen:
            self._serial_seen = self.spenders.serial
            self.spenders.expect_confirmations(now)
        if not self.enabled:
            self._owed.clear()
        if self._awaited or self._presence.unsent:
            return
        for spender, levels in self._owed.items():
            if spender.linked and spender.name not in self._opening:
                if spender.greeted:
                    self._peers.send(spender.name, Noted(spender.read, levels, RECEIPT))
                else:
                    self._greet(now, spender)
        self._owed.clear()

    def _greet(self, now: float, spender: Spender) -> None:
        spender.greeted = True
        levels: list[Row] = []
        for quota in self.quotas.values():
            if isinstance(quota, Bucket) and quota.size and (quota.used or quota.truly_used):
                quota.refill(now)
                levels.append(("", quota.key, ([], [quota.used, quota.most_truly_used()], [])))
                if len(levels) == LEVELS_IN_A_MESSAGE:
                    self._peers.send(spender.name, Noted(0, levels, MORE_LEVELS))
                    levels = []
        self._peers.send(spender.name, Noted(spender.read, levels, GREETING))

    def say_farewell(self) -> None:
        """Both ends forget each other when the link ends, and nothing is charged for that."""
        for name, spender in self.spenders.linked.items():
            spender.has_left = True
            self._peers.send(name, Noted(0, [], FAREWELL))

    # Hearing

    def read(
        self, now: float, writer: Writer, key: str, old: Fields | None, new: Fields | None
    ) -> None:
        spender = self.spenders.linked.get(writer.name)
        if spender is None or spender.incarnation != writer.incarnation:
            return
        if new is None and writer.name not in self._peers.names:
            return  # its link has ended, and its totals are needed if it returns
        quota = self.quota(key)
        self.changed[quota] = None
        self.unsettled = True
        if new is None:
            self._drop_part(quota, spender)
            return
        serial, born, stamp, side = new[0][0], new[0][1], new[0][2], new[0][3]
        spent, charged, wanted = new[1][0], new[1][1], new[1][2]
        part = quota.parts.get(spender)
        if part is None or part.born != born:
            part = quota.parts[spender] = Part(born)
        opening = self._opening.get(writer.name)
        if opening is not None:
            opening[quota] = None
        levels = self._owed.setdefault(spender, [])
        if isinstance(quota, Bucket):
            if opening is None:
                quota.charge(now, spent - part.spent, charged - part.charged)
            elif not self._needs_only_levels(spender):
                quota.charge_late(now, spent - part.spent)
            if side < self.spenders.side and len(levels) < LEVELS_IN_A_MESSAGE:
                # We hear some whom it does not, and their spending must hold it back too.
                levels.append(("", key, ([], [quota.used, 0.0], [])))
        part.spent, part.charged, part.wanted, part.stamp = spent, charged, max(wanted, 0.0), stamp
        spender.read = max(spender.read, serial)
        if wanted and key in self._rows.unsent and quota in self._touched:
            self._awaited[quota] = None

    def hear(self, now: float, peer: str, message: BetweenPeers) -> None:
        assert isinstance(message, Noted)
        spender = self.spenders.linked.get(peer)
        if spender is None:
            return
        self.unsettled = True
        is_new = self._needs_only_levels(spender)
        for _, key, fields in message.levels:
            bucket = self.quotas.get(key)
            if isinstance(bucket, Bucket) and fields is not None and len(fields[1]) > 1:
                merge_levels(now, bucket, spender, fields[1][0], fields[1][1], is_new)
        if message.stage == FAREWELL:
            spender.has_left = True
        elif message.stage == GREETING:
            spender.met = True
            self.spenders.confirm(now, spender, max(message.serial, self._joined.get(peer, 0)))
        elif message.stage == RECEIPT and spender.met:
            self.spenders.confirm(now, spender, message.serial)
        self._touch_presence()

    def _needs_only_levels(self, spender: Spender) -> bool:
        """A newcomer has no spending of its own to add to that of a peer."""
        return spender.lost == NEVER and not self._has_spent

    def present(self, now: float, writer: Writer, everyone: int, is_heard: bool) -> None:
        spenders = self.spenders
        spender = spenders.linked.get(writer.name)
        if spender is None:
            for former in list(spenders.all.values()):
                if former.name == writer.name and former.incarnation != writer.incarnation:
                    self._forget(now, former, False)
            spender = spenders.link(now, writer.name, writer.incarnation)
        spender.everyone, spender.is_heard = everyone, is_heard
        self._review()

    def caught_up(self, now: float, writer: Writer) -> None:
        repeated = self._opening.pop(writer.name, None)
        spender = self.spenders.linked.get(writer.name)
        if spender is None or repeated is None:
            return
        if spender.lost != NEVER:
            for quota in list(self.quotas.values()):
                if quota not in repeated:
                    self._drop_part(quota, spender)
        self._review()

    # Peers that come and go

    def peer_joined(self, now: float, peer: str) -> None:
        self._joined[peer] = self.spenders.serial
        self._opening[peer] = {}

    def peer_lost(self, now: float, peer: str) -> None:
        self._joined.pop(peer, None)
        self._opening.pop(peer, None)
        spender = self.spenders.linked.get(peer)
        if spender is None:
            return
        self.spenders.unlink(now, spender)
        for quota in self.quotas.values():
            part = quota.parts.get(spender)
            if part is not None:
                self.changed[quota] = None
                if part.wanted and isinstance(quota, Bucket) and not spender.has_left:
                    charge_round(now, quota, part)
                part.wanted = 0.0
        if spender.has_left:
            self._forget(now, spender, True)
        self._review()

    def peer_died(self, now: float, name: str, hung_up: bool) -> None:
        """It is not running. If it `hung_up`, then all that it had sent has arrived."""
        for spender in list(self.spenders.all.values()):
            if spender.name == name and not spender.linked:
                self._forget(now, spender, hung_up and now - spender.lost <= JUST_LOST)
        self._review()

    def expect(self, unlinked: int) -> None:
        self.spenders.unlinked_listed = unlinked
        self._review()

    def beat(self, now: float) -> None:
        spenders = self.spenders
        if len(spenders.all) > len(spenders.linked):
            for spender in list(spenders.all.values()):
                if spender.until <= now:
                    self._forget(now, spender, False)
                    self._review()
        if self._touched and spenders.are_agreed():  # or a missing peer has yet to read them
            self._sweep(now)

    def _forget(self, now: float, spender: Spender, was_heard: bool) -> None:
        for quota in list(self.quotas.values()):
            if isinstance(quota, Bucket) and not spender.has_left:
                charge_death(now, quota, self.spenders.everyone, was_heard)
            self._drop_part(quota, spender)
        del self.spenders.all[spender.incarnation]

    def _sweep(self, now: float) -> None:
        for _ in range(min(SWEEP, len(self._touched))):
            quota = next(iter(self._touched))
            if self._touched[quota] + IDLE_ROW > now:
                return
            told = self._rows.sent.get(quota.key)
            is_read = told is not None and told[0][0] <= self.spenders.confirmed
            if quota.wanted or (quota.kind == SLOTS and quota.spent) or not is_read:
                self._touched[quota] = now
                self._touched.move_to_end(quota)
            else:
                del self._touched[quota]
                quota.born, quota.spent, quota.charged = 0, 0.0, 0.0
                self._rows.touch(quota.key, now + LAZY)
                self.drop_if_unused(quota)

    def _drop_part(self, quota: Quota, spender: Spender) -> None:
        if quota.parts.pop(spender, None) is not None:
            self.drop_if_unused(quota)

    def drop_if_unused(self, quota: Quota) -> None:
        if not (quota.size or quota.parts or quota in self._touched):
            self.quotas.pop(quota.key, None)

    def _review(self) -> None:
        self.spenders.review()
        self.unsettled = True
        for spender in self.spenders.linked.values():
            if not spender.greeted:
                self._owed.setdefault(spender, [])
        self._touch_presence()

    def _touch_presence(self) -> None:
        """Its row goes before any `spent` row that is sent with it."""
        if self.enabled and self._presence.sent.get("") != self.presence():
            self._presence.touch("", AT_ONCE)

    def presence(self) -> Fields:
        return [1 + len(self.spenders.all), int(self.spenders.is_heard())], [], []


class _Presence(Kind):
    """Its one row says how many spenders the writer knows of, and whether they all hear it."""

    def __init__(self, spending: Spending) -> None:
        self._spending = spending

    def write(self, now: float, key: str) -> Fields | None:
        self._spending.unsettled = True
        return self._spending.presence()

    def read(
        self, now: float, writer: Writer, key: str, old: Fields | None, new: Fields | None
    ) -> None:
        if new is not None:
            self._spending.present(now, writer, new[0][0], bool(new[0][1]))
