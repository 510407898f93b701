"""A free slot that is on offer to requests."""

from jiq_common.core.model.worker import Worker
from jiq_common.core.structures.keyed_queue import Keyed


class Slot(Keyed):
    """Each source has its own subclass, and only that source looks beyond these fields."""

    __slots__ = ("worker", "spare", "lender")

    def __init__(self, now: float, worker: Worker, spare: bool, lender: str) -> None:
        self.keys = worker.keys or worker.token_keys()
        self.since = now
        self.worker = worker
        self.spare = spare  # its worker has room, but may not be idle
        self.lender = lender  # the peer from which it came, if any

    def can_be_lent(self) -> bool:
        return True

    def was_returned_by(self, peer: str) -> bool:
        return False
