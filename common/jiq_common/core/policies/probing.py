"""The base of the policies that ask workers for their load before each choice."""

from mypy_extensions import mypyc_attr

from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.core.policies.base import Policy, fewest_in_flight, least_loaded
from jiq_common.core.scheduling.probes import Probes, Round


class ProbingPolicy(Policy):
    def needs_agents(self) -> bool:
        return True

    def distribute(self, now: float, tasks: list[Request], workers: list[Worker]) -> None:
        """Assign the tasks to `workers`, whose `jobs` are fresh."""
        for task in tasks:
            self._attempts.assign(now, task, least_loaded(workers), "probed")

    def probe(self, now: float, tasks: list[Request], workers: list[Worker]) -> None:
        """Give the workers in random order, which breaks ties."""
        for worker in workers:
            if not worker.linked:
                self.guess(now, tasks)
                return
        probes = self._parts.probes
        probes.start(_Round(now, probes, self, tasks, workers))

    def guess(self, now: float, tasks: list[Request]) -> None:
        """No worker's load can be had, so go by this dispatcher's own counts."""
        for task in tasks:
            workers = self._parts.pools.for_request(task).workers
            if workers:
                worker = fewest_in_flight(self._uniform, workers, len(workers))
                self._attempts.assign(now, task, worker, "own_counts")
            else:
                self._attempts.unplaced.append(task)


@mypyc_attr(free_list_len=1)
class _Round(Round):
    __slots__ = ("_policy",)

    def __init__(
        self,
        now: float,
        probes: Probes,
        policy: ProbingPolicy,
        tasks: list[Request],
        asked: list[Worker],
    ) -> None:
        Round.__init__(self, now, probes, tasks, asked)
        self._policy = policy

    def conclude(self, now: float, workers: list[Worker]) -> None:
        for worker in workers:
            if not worker.eligible:  # seldom, so the list is rebuilt only then
                workers = [worker for worker in workers if worker.eligible]
                break
        if workers:
            self._policy.distribute(now, self.wanted(), workers)
        else:
            self._policy.guess(now, self.wanted())
