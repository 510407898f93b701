"""Asking workers for their load, and holding requests until all have answered."""

from jiq_common.core.messages import Load, Outbox, Probe
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.core.scheduling.holds import Hold, Holds


class Round(Hold):
    """One round of probes. A policy's subclass says in `conclude` what to do with the answers."""

    __slots__ = ("asked", "in_turn", "out_of_turn", "number", "_probes")

    def __init__(
        self, now: float, probes: "Probes", requests: list[Request], asked: list[Worker]
    ) -> None:
        Hold.__init__(self, requests, now + probes.timeout)
        self.asked = asked
        self.in_turn = 0  # so many have answered in the order asked, as they mostly do
        self.out_of_turn: list[Worker] | None = None  # those that have answered since
        self.number = 0
        self._probes = probes

    def note_answer(self, worker: Worker) -> bool:
        """True if it was the last."""
        if self.out_of_turn is None:
            if worker is self.asked[self.in_turn]:
                self.in_turn += 1
                return self.in_turn == len(self.asked)
            self.out_of_turn = []
        self.out_of_turn.append(worker)
        return self.in_turn + len(self.out_of_turn) == len(self.asked)

    def on_answer(self, now: float, worker: Worker, load: Load) -> None:
        """One worker has answered, and its `jobs` are fresh."""

    def conclude(self, now: float, workers: list[Worker]) -> None:
        """The round is over, and these are the workers that answered."""
        raise NotImplementedError

    def expire(self, now: float) -> None:
        self._probes.timeouts += 1
        self.abandon()
        self.conclude(now, self.asked[: self.in_turn] + (self.out_of_turn or []))

    def abandon(self) -> None:
        self._probes.forget(self)


class Probes:
    def __init__(self, timeout: float, holds: Holds, outbox: Outbox) -> None:
        self.timeout = timeout
        self.rounds = 0
        self.timeouts = 0
        self._holds = holds
        self._outbox = outbox
        # Most rounds end before the next begins, and so never enter the dict.
        self._latest: Round | None = None
        self._earlier: dict[int, Round] = {}

    def start(self, round: Round) -> None:
        self.rounds += 1
        round.number = self.rounds
        if self._latest is not None:
            self._earlier[self._latest.number] = self._latest
        self._latest = round
        self._holds.add(round)
        probe = Probe(self.rounds)
        for worker in round.asked:
            self._outbox.append((worker.name, probe))

    def ask_unheld(self, workers: list[Worker]) -> None:
        """Probe for no request. The answers reach the policy's `on_load`."""
        probe = Probe(0)
        for worker in workers:
            if worker.linked:
                self._outbox.append((worker.name, probe))

    def next_to_answer(self) -> Worker | None:
        """The worker whose answer comes next, if they come in the order asked."""
        round = self._latest
        return round.asked[round.in_turn] if round is not None and round.asked else None

    def receive(self, now: float, worker: Worker, load: Load) -> None:
        round = self._latest
        if round is None or round.number != load.round:
            round = self._earlier.get(load.round)
            if round is None:
                return
        round.on_answer(now, worker, load)
        if round.note_answer(worker):
            self.forget(round)
            self._holds.remove(round)
            round.conclude(now, round.asked)

    def forget(self, round: Round) -> None:
        if round is self._latest:
            self._latest = None
        else:
            del self._earlier[round.number]
