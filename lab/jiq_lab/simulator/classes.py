"""The classes of a pool graph, as the labels that workers carry and requests ask for."""

from random import Random

from jiq_common.core.worker_view import EVERYONE
from jiq_common.workload.pools import Sampler
from jiq_lab.simulator.scenario import Scenario


def class_sampler(scenario: Scenario) -> Sampler | None:
    """Draws the workers that the next job may use, alike under every policy."""
    return scenario.pool.sampler(Random(f"classes {scenario.seed}")) if scenario.pool else None


class ClassLabels:
    def __init__(self, scenario: Scenario) -> None:
        self._sampler = class_sampler(scenario)
        self._labels: dict[tuple[int, ...], str] = {}
        self._by_worker: dict[int, list[str]] = {}
        for job_class in scenario.pool.at_load(1.0).classes if scenario.pool else ():
            if job_class.workers not in self._labels:
                label = self._labels[job_class.workers] = f"class {len(self._labels)}"
                for worker in job_class.workers:
                    self._by_worker.setdefault(worker, []).append(label)

    def labels_of(self, worker: int) -> tuple[str, ...]:
        return tuple(self._by_worker.get(worker, []))

    def draw(self) -> str:
        return EVERYONE if self._sampler is None else self._labels[self._sampler()]
