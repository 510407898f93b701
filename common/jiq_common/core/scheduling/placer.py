"""The placer sends a prompt to the worker where it costs least (rule.py), without herding.

Dispatchers that choose within one network delay of each other would all choose the same worker.
So a choice is first only announced, and the request leaves when one peer has answered: by then the
peers' choices of the same moment have come too. Of those that chose one worker, the request with
most to gain there stays, and the others look at the next best workers, one each.
"""

from typing import Final

from jiq_common.core.messages import BetweenPeers, Heard
from jiq_common.core.model.pools import Pools
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import UNLIMITED, Worker, own_key
from jiq_common.core.peers.peers import Peers, Topic
from jiq_common.core.prefixes.knowledge import Observer, OwnPlacement, Prefixes
from jiq_common.core.prefixes.placements import Placement, Server
from jiq_common.core.prefixes.rule import Quote
from jiq_common.core.queue.queue import WaitQueue
from jiq_common.core.scheduling.attempts import Attempts
from jiq_common.core.scheduling.holds import Hold, Holds
from jiq_common.core.structures.sampling import Uniform

LONGEST_HOLD: Final = 0.02  # seconds for the peer to answer
MAX_MOVES: Final = 3


class _Proposal(Hold):
    """A choice that has been announced, and is not final yet."""

    def __init__(
        self,
        now: float,
        placer: "Placer",
        request: Request,
        quote: Quote,
        worker: Worker,
        announced: OwnPlacement,
        moves: int,
    ) -> None:
        super().__init__([request], now + LONGEST_HOLD)
        self.request = request
        self.quote = quote
        self.worker = worker
        self.announced = announced
        self.moves = moves
        self.rivals = 0  # that chose the same worker meanwhile, and have the better right to it
        self.juniors: list[Placement] = []  # the others that did
        self._placer = placer

    def expire(self, now: float) -> None:
        self._placer.unanswered(now, self)

    def abandon(self) -> None:
        self._placer.withdraw(self)


class Placer(Observer, Topic):
    def __init__(
        self,
        uniform: Uniform,
        peers: Peers,
        pools: Pools,
        queue: WaitQueue,
        prefixes: Prefixes,
        attempts: Attempts,
        holds: Holds,
    ) -> None:
        self._uniform = uniform
        self._peers = peers
        self._pools = pools
        self._queue = queue
        self._prefixes = prefixes
        self._placements = prefixes.placements
        self._witnesses = prefixes.witnesses
        self._attempts = attempts
        self._slots = attempts.slots
        self._holds = holds
        prefixes.observer = self
        self._proposals: dict[int, _Proposal] = {}  # by the number announced

    # Choosing

    def uncached(self, quote: Quote, worker: Worker) -> float:
        return quote.uncached(self._placements.at(worker))

    def cost(self, quote: Quote, worker: Worker) -> float:
        server = self._placements.at(worker)
        return quote.cost(server, self._load(worker, server), server.backlog)

    def load(self, worker: Worker) -> int:
        return self._load(worker, self._placements.at(worker))

    def ranked(
        self, now: float, request: Request, quote: Quote, workers: list[Worker]
    ) -> list[Worker]:
        """Return the workers that have room, the cheapest first."""
        return self._by_cost(quote, [w for w in workers if self._has_room(now, request, w, 0)])

    def cheapest(self, quote: Quote, workers: list[Worker]) -> Worker:
        return self._by_cost(quote, workers)[0]

    def _by_cost(self, quote: Quote, workers: list[Worker]) -> list[Worker]:
        """Ties go to the cache that has taken in least, and then from a random start."""
        start = int(self._uniform() * len(workers))
        rotated = workers[start:] + workers[:start]
        costs: list[tuple[float, float, int]] = []
        for place, worker in enumerate(rotated):
            server = self._placements.at(worker)
            cost = quote.cost(server, self._load(worker, server), server.backlog)
            costs.append((cost, server.intake, place))
        return [rotated[place] for _, _, place in sorted(costs)]

    def _has_room(self, now: float, request: Request, worker: Worker, leaving: int) -> bool:
        if worker.limit == UNLIMITED:
            return True
        if self.load(worker) - leaving >= worker.limit:
            return False
        if self._queue.waits_under([own_key(worker.name)]):
            return False
        if request.attempt.retries:  # a refusal knows better than these counts
            return self._attempts.has_room(now, self._pools.get(request.attempt.pool), worker)
        return self._slots.can_acquire(now) and self._slots.known_load(worker) < worker.limit

    # Announcing

    def propose(
        self, now: float, request: Request, quote: Quote, worker: Worker, moves: int
    ) -> None:
        witness = self._witnesses.chosen if moves < MAX_MOVES else ""
        announced = self._prefixes.announce(request, quote.prompt, worker, quote.match, witness)
        if witness:
            proposal = _Proposal(now, self, request, quote, worker, announced, moves)
            self._proposals[announced.number] = proposal
            self._holds.add(proposal)
        else:
            self._attempts.assign(now, request, worker, "prefix")

    def hear(self, now: float, peer: str, message: BetweenPeers) -> None:
        assert isinstance(message, Heard)
        heard = self._proposals.pop(message.number, None)
        if heard is not None:
            self._holds.remove(heard)
            self._conclude(now, heard)

    def awaits_peers(self) -> bool:
        return bool(self._proposals) or self._witnesses.may_be_asked()

    def on_placed(self, peer: str, placement: Placement) -> None:
        for proposal in self._proposals.values():
            ours = proposal.announced
            if ours.server is not placement.server:
                continue
            # One that names no witness has left already.
            if not placement.witness or (placement.cached, peer) > (
                ours.cached,
                self._peers.own_name,
            ):
                proposal.rivals += 1
            else:
                proposal.juniors.append(placement)

    def peer_lost(self, now: float, peer: str) -> None:
        self._witnesses.dismiss(peer)

    def unanswered(self, now: float, proposal: _Proposal) -> None:
        del self._proposals[proposal.announced.number]
        self._witnesses.dismiss(proposal.announced.witness)
        self._conclude(now, proposal)

    def withdraw(self, proposal: _Proposal) -> None:
        del self._proposals[proposal.announced.number]
        self._prefixes.withdraw(proposal.request)

    def _conclude(self, now: float, proposal: _Proposal) -> None:
        request, worker = proposal.request, proposal.worker
        if request.cancelled:
            self._prefixes.withdraw(request)
            return
        workers = self._pools.for_request(request).awake
        may_stay = worker in workers and self._has_room(
            now, request, worker, 1 + len(proposal.juniors)
        )
        if not may_stay:
            self._prefixes.withdraw(request)
            self._attempts.unplaced.append(request)
        elif not (proposal.rivals and self._move(now, proposal, workers)):
            self._attempts.assign(now, request, worker, "prefix")

    def _move(self, now: float, proposal: _Proposal, workers: list[Worker]) -> bool:
        """Look at the next best worker that the rivals leave, and go there if it is cheaper now."""
        request, ours, quote = proposal.request, proposal.announced, proposal.quote
        others = self.ranked(now, request, quote, [w for w in workers if w is not proposal.worker])
        if not others:
            return False
        choice = others[(proposal.rivals - 1) % len(others)]
        server = self._placements.at(proposal.worker)
        requests = self._load(proposal.worker, server) - 1 - len(proposal.juniors)
        backlog = server.backlog - ours.uncached - sum([each.uncached for each in proposal.juniors])
        if quote.cost(server, requests, backlog) <= self.cost(quote, choice):
            return False
        self.propose(now, request, quote, choice, proposal.moves + 1)
        return True

    def _load(self, worker: Worker, server: Server) -> int:
        """Requests without a prompt are known from the slots, or from the sidecar's own count."""
        return max(server.requests + server.untold, self._slots.known_load(worker))
