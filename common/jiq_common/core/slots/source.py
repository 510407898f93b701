"""The seam between the rest of the core and the source of its slots.

A dispatcher has one source. Workers with an agent issue tokens (tokens.py). Plain backends issue
nothing, so their dispatchers count and claim slots in the shared table (claim_source.py).
"""

from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.core.slots.slot import Slot


class SlotTaker:
    """Whom a source offers the slots that come free. The scheduler is the one that takes any."""

    def wants_slots(self) -> bool:
        """Whether any request waits here."""
        return False

    def offer(self, now: float, slot: Slot) -> bool:
        """Give this slot to a request, here or at a peer. False if none wants it."""
        return False

    def fill(self, now: float, worker: Worker) -> None:
        """The worker may have free slots, which are there for any dispatcher to take."""

    def forget_taken(self) -> None:
        """An event has ended, in which any dispatcher may have taken such slots."""


class SlotSource:
    """After each event, if `unsettled`, the core empties `denied` and calls `pass_on`."""

    def __init__(self, kept_by_peers: bool, reason: str) -> None:
        self.taker = SlotTaker()
        # Whether a free slot lies with one dispatcher, so that others must ask around for it.
        self.kept_by_peers = kept_by_peers
        self.reason = reason  # what a choice by load is called when no worker was asked
        self.unsettled = False
        self.denied: list[Request] = []  # did not get their slot, and are to be placed again
        self.revoked: list[Request] = []  # have lost their slot, and the driver must cut them

    def can_acquire(self, now: float) -> bool:
        """False while no slot under a cap can be had, however many are free."""
        return True

    def known_load(self, worker: Worker) -> int:
        """The requests that are certain to be at the worker, from any dispatcher."""
        return worker.in_flight

    def tie_rank(self) -> int:
        """Which of several equally good workers to take, if peers see the same ones; else -1."""
        return -1

    def acquire(self, now: float, request: Request, worker: Worker, slot: Slot | None) -> None:
        """Take a slot. The request is then sent, at once or after a vote, or else denied."""
        raise NotImplementedError

    def abort(self, now: float, request: Request) -> None:
        """Deny a request whose slot is still being voted on."""

    def release(self, now: float, request: Request, worker: Worker, cause: str) -> None:
        """The attempt has ended, and its slot is free again."""
        raise NotImplementedError

    def lend(self, now: float, slot: Slot, path: list[str]) -> bool:
        """Send a slot to the first of these peers, by way of the rest. False if none is linked."""
        raise NotImplementedError

    def withhold(self, worker: Worker) -> None:
        """Keep the worker's free slots off offer, since it may not have requests for now."""

    def restore(self, now: float, worker: Worker) -> None:
        """Offer the worker's free slots again."""
        raise NotImplementedError

    def forget(self, worker: Worker) -> None:
        """Drop the worker's free slots, since its link has ended."""

    def pass_on(self, now: float) -> bool:
        """Offer the next slot that has come free in this event. False if there was none."""
        return False
