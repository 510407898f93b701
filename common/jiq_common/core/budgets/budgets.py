"""Grants or refuses requests by their tenants' quotas. quota.py says how dispatchers agree.

The driver calls `admit` before it submits a request to the core, and `release` when the request has
ended, however it did. One that had to wait appears in `decided`, which the driver empties.
"""

from collections import OrderedDict, deque
from typing import Final

from jiq_common.core.budgets.limits import renew_limits
from jiq_common.core.budgets.quota import SLOTS, TOKENS, Bucket, Quota
from jiq_common.core.budgets.reservation import CAUSES, Charge, Reservation, TenantLimits
from jiq_common.core.budgets.spending import JUST_LOST, LAZY, Spending
from jiq_common.core.messages import Noted
from jiq_common.core.model.tenant import Tenant
from jiq_common.core.peers.peers import Peers
from jiq_common.core.peers.rows import AT_ONCE
from jiq_common.core.peers.table import Table
from jiq_common.core.timing import NEVER

LAG: Final = 0.01  # seconds
SCAN_GAP: Final = 0.02  # seconds between two scans of all waits for those that have timed out
TIME_TO_MEET: Final = 1.0  # seconds for which a dispatcher that starts waits to hear what was spent


class _Waiting:
    """The reservations that wait for one quota. Those of its round come first."""

    def __init__(self) -> None:
        self.reservations: OrderedDict[Reservation, None] = OrderedDict()
        self.amount = 0.0


class Budgets:
    def __init__(self, peers: Peers, table: Table) -> None:
        self.limits: dict[str, TenantLimits] = {}  # by tenant, of those that have any
        self.decided: deque[Reservation] = deque()
        self.deadline = NEVER
        self.spending = Spending(peers, table)
        self.spenders = self.spending.spenders
        self._table = table
        self._waiting: dict[Quota, _Waiting] = {}
        self._asking: dict[Quota, None] = {}  # whose round the side has yet to confirm
        self._meeting_until = -NEVER
        self._size_seen = (1, 1)
        self._heard_seen = (0, 0)
        peers.subscribe(self.spending, Noted)

    def configure(self, now: float, tenants: dict[str, Tenant]) -> None:
        self.limits = renew_limits(now, self.spending, self.limits, tenants)
        if self.limits:
            self.spending.enable(now)
        self._attend_to_all(now)

    # Requests

    def admit(self, now: float, reservation: Reservation) -> bool:
        """True if it has been granted or refused at once, and so will not appear in `decided`."""
        for charge in reservation.charges:  # the longest wait is the one to tell
            if isinstance(charge.quota, Bucket):
                self._check(now, reservation, charge, charge.quota, self._wanted(charge.quota))
        is_decided = bool(reservation.cause) or self._proceed(now, reservation)
        self.settle(now)
        return is_decided

    def release(
        self, now: float, reservation: Reservation, prompt_tokens: int, answer_tokens: int
    ) -> None:
        """Give back its slot, and charge the tokens that it has used in place of its estimate."""
        if reservation.granted != NEVER:
            if answer_tokens:
                reservation.limits.answers.add(float(answer_tokens))
            reservation.limits.stays.add(now - reservation.granted)
        elif not reservation.cause and reservation.made < len(reservation.charges):
            self._stop_waiting(now, reservation)
        for charge in reservation.charges[: reservation.made]:
            if charge.quota.kind == SLOTS:
                self._give_back(now, charge, 1.0)
            elif charge.quota.kind == TOKENS:
                self._give_back(now, charge, charge.amount - prompt_tokens - answer_tokens)
        reservation.charges, reservation.made, reservation.granted = [], 0, NEVER
        self.settle(now)

    def held_back(self, quota: Quota) -> int:
        waiting = self._waiting.get(quota)
        return 0 if waiting is None else len(waiting.reservations)

    def _proceed(self, now: float, reservation: Reservation) -> bool:
        """Make its further charges, as far as that needs no wait. True if it is decided."""
        while reservation.made < len(reservation.charges):
            charge = reservation.charges[reservation.made]
            if charge.quota in self._waiting or not self._try_alone(now, charge):
                return not self._wait(now, reservation, charge)
            reservation.made += 1
        reservation.granted = now
        return True

    def _try_alone(self, now: float, charge: Charge) -> bool:
        """Make the charge, if that needs no round."""
        quota = charge.quota
        if quota.size:
            if now < self._meeting_until:
                return False
            others = quota.wants_of_peers()
            if self.spenders.side == 1:
                if not quota.fits(now, charge.amount, others):
                    return False
            elif quota.may_advance(now, charge.amount, others):
                quota.advanced += quota.cost(charge.amount)
            else:
                return False
        self._make(now, charge)
        return True

    def _make(self, now: float, charge: Charge) -> None:
        quota = charge.quota
        if quota.size:  # or a reload has lifted the limit
            charge.weight = 1.0 if quota.kind == SLOTS else self.spenders.weight
            self.spending.spend(now, quota, charge.amount, charge.weight)

    def _give_back(self, now: float, charge: Charge, amount: float) -> None:
        """A negative amount is charged."""
        quota, weight = charge.quota, self.spenders.weight
        if amount and charge.weight and (quota.size or quota.kind == SLOTS):
            self.spending.spend(
                now, quota, -amount, min(weight, charge.weight) if amount > 0 else weight
            )
            if quota in self._waiting:
                self.spending.changed[quota] = None

    def _wanted(self, quota: Quota) -> float:
        waiting = self._waiting.get(quota)
        return quota.wants_of_peers() + (0.0 if waiting is None else waiting.amount)

    def _check(
        self, now: float, reservation: Reservation, charge: Charge, bucket: Bucket, others: float
    ) -> bool:
        """Refuse the reservation, unless the bucket has room for it beside what `others` want."""
        if not bucket.size or bucket.fits(now, charge.amount, others):
            return True
        wait = bucket.time_to_refill(bucket.shortfall(now, charge.amount, others))
        if self.spenders.side > 1:  # the retry may reach a peer, whose replica is a little behind
            wait += min(LAG + wait / 10, LAZY)
        if wait > reservation.retry_after:
            self._refuse(now, reservation, bucket, wait)
        return False

    def _refuse(self, now: float, reservation: Reservation, quota: Quota, wait: float) -> None:
        reservation.cause, reservation.retry_after = CAUSES[quota.kind], wait
        for charge in reservation.charges[: reservation.made]:
            self._give_back(now, charge, charge.amount)
        reservation.made = 0

    def _refuse_a_slot(self, now: float, reservation: Reservation, cap: Quota) -> None:
        wait = (self.held_back(cap) + 1) * reservation.limits.stays.mean / max(cap.size, 1.0)
        self._refuse(now, reservation, cap, wait)

    # Waiting

    def _wait(self, now: float, reservation: Reservation, charge: Charge) -> bool:
        """False if it has been refused instead."""
        quota = charge.quota
        if isinstance(quota, Bucket):
            if not self._check(now, reservation, charge, quota, self._wanted(quota)):
                return False
        elif self.held_back(quota) >= reservation.queue_limit + self._free_slots(now, quota):
            self._refuse_a_slot(now, reservation, quota)
            return False
        else:
            self.deadline = min(self.deadline, reservation.deadline)
        waiting = self._waiting.get(quota)
        if waiting is None:
            waiting = self._waiting[quota] = _Waiting()
            self.spending.changed[quota] = None
        waiting.reservations[reservation] = None
        waiting.amount += charge.amount
        return True

    def _free_slots(self, now: float, cap: Quota) -> float:
        return max(cap.room(now) - cap.wants_of_peers(), 0.0) if cap.size else NEVER

    def _stop_waiting(self, now: float, reservation: Reservation) -> None:
        charge = reservation.charges[reservation.made]
        quota = charge.quota
        waiting = self._waiting[quota]
        del waiting.reservations[reservation]
        waiting.amount -= charge.amount
        if not waiting.reservations:
            del self._waiting[quota]
        if reservation.in_round:
            reservation.in_round = False
            quota.wanted -= charge.amount
            if not quota.wanted:
                self._asking.pop(quota, None)
                self.spending.changed[quota] = None
            self.spending.touch(now, quota, AT_ONCE if quota.wants_of_peers() else now + LAZY)

    def _attend(self, now: float, quota: Quota) -> None:
        """Decide on the quota's reservations in their order, as far as that is possible."""
        while quota in self._waiting and now >= self._meeting_until:
            reservation = next(iter(self._waiting[quota].reservations))
            charge = reservation.charges[reservation.made]
            if not reservation.in_round:
                if not self._try_alone(now, charge):
                    self._open_round(now, quota)
                    continue
            elif not self._is_confirmed(quota):
                return
            else:
                earlier = quota.wants_of_peers(quota.stamp, self._table.incarnation)
                if quota.size and not quota.fits(now, charge.amount, earlier):
                    if isinstance(quota, Bucket):
                        self._stop_waiting(now, reservation)
                        self._check(now, reservation, charge, quota, earlier)
                        self.decided.append(reservation)
                        continue
                    return
                self._make(now, charge)
            self._stop_waiting(now, reservation)
            reservation.made += 1
            if self._proceed(now, reservation):
                self.decided.append(reservation)

    def _open_round(self, now: float, quota: Quota) -> None:
        """A round for slots asks for no more than are free, so that dispatchers take turns."""
        most = max(self._free_slots(now, quota), 1.0) if quota.kind == SLOTS else NEVER
        for reservation in self._waiting[quota].reservations:
            if quota.wanted >= most:
                break
            reservation.in_round = True
            quota.wanted += reservation.charges[reservation.made].amount
        quota.stamp, quota.round_serial = quota.next_stamp(), 0
        self._asking[quota] = None
        self.spending.touch(now, quota, AT_ONCE)

    def _is_confirmed(self, quota: Quota) -> bool:
        spenders = self.spenders
        if spenders.side > 1 and (
            spenders.awaited or not 0 < quota.round_serial <= spenders.confirmed
        ):
            self._asking[quota] = None
            return False
        self._asking.pop(quota, None)
        return True

    # Events

    def settle(self, now: float) -> None:
        """The core calls this after any event that has left `spending.unsettled`."""
        spending, spenders, table = self.spending, self.spenders, self._table
        if now < self._meeting_until:
            self._stop_meeting_if_all_are_met()
        size, heard = (spenders.side, spenders.everyone), (spenders.confirmed, spenders.awaited)
        if size != self._size_seen:
            spending.changed.update(dict.fromkeys(self._waiting))
        elif heard != self._heard_seen:
            spending.changed.update(self._asking)
        self._size_seen, self._heard_seen = size, heard
        while spending.changed:
            self._attend(now, spending.changed.popitem()[0])
        spending.hurry()
        if table.due.deadline <= now:
            table.flush(now)
        spending.confirm(now)
        spending.unsettled = False
        if self._asking:
            self.deadline = min(self.deadline, spenders.patience_ends())

    def wake(self, now: float) -> None:
        self.deadline = self._meeting_until if now < self._meeting_until else NEVER
        if self._asking:
            self.spenders.stop_waiting(now)
        for quota, waiting in list(self._waiting.items()):
            if quota.kind == SLOTS:
                for reservation in list(waiting.reservations):
                    if reservation.deadline <= now:
                        self._stop_waiting(now, reservation)
                        self._refuse_a_slot(now, reservation, quota)
                        self.decided.append(reservation)
                    else:
                        due = max(reservation.deadline, now + SCAN_GAP)
                        self.deadline = min(self.deadline, due)
        self._attend_to_all(now)

    def _attend_to_all(self, now: float) -> None:
        self.spending.changed.update(dict.fromkeys(self._waiting))
        self.settle(now)

    # Peers

    def await_peers(self, now: float) -> None:
        """Peers may be about to link, who know what was spent. Requests wait for them briefly."""
        self._meeting_until = now + TIME_TO_MEET
        self.deadline = min(self.deadline, self._meeting_until)

    def _stop_meeting_if_all_are_met(self) -> None:
        spenders = self.spenders
        if 1 < spenders.side == spenders.everyone and not spenders.awaited:
            self._meeting_until = -NEVER
            self.spending.changed.update(dict.fromkeys(self._waiting))

    def expect(self, now: float, unlinked: int) -> None:
        """So many peers that the operator or the workers know of may be running with no link."""
        self.spending.expect(unlinked)
        self.settle(now)

    def peer_died(self, now: float, name: str, hung_up: bool) -> None:
        self.spending.peer_died(now, name, hung_up)
        self.settle(now)

    def peer_vanished(self, now: float, name: str) -> None:
        """It has hung up, and nobody knows where to dial it. If it lives, it will dial soon."""
        for spender in self.spenders.all.values():
            if spender.name == name and not spender.linked:
                spender.until = now + JUST_LOST

    def leave(self, now: float) -> None:
        """Tell the peers all that was spent here. Call it just before the links are closed."""
        if self.spending.enabled:
            self._table.flush(now)
            self.spending.say_farewell()
            self.await_peers(now)  # it may link again under another name
