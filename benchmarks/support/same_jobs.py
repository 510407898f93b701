"""Live runs, each beside simulations of the very same requests."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import fmean

from jiq_cli.cluster.live_run import entrances, run_live
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.jobs import JobChunk, SyntheticWorkload
from jiq_common.workload.service import parse_service
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario
from jiq_loadgen.results import Summary
from jiq_loadgen.settings import LoadSettings

SEED = 1
REPLICATIONS = 5
DELAY_IN_SERVICE_TIMES = 0.002
CLUSTERS_AT_ONCE = 2


@dataclass(frozen=True)
class Case:
    policy: str
    load: float
    service: str
    warmup: float
    duration: float
    workers: int = 40
    dispatchers: int = 4

    @property
    def workload(self) -> SyntheticWorkload:
        service = parse_service(self.service)
        return SyntheticWorkload(service, self.load * self.workers / service.mean)


@dataclass(frozen=True)
class Outcome:
    """Means are in mean service times."""

    case: Case
    summary: Summary
    live: float
    simulated: float

    @property
    def trouble(self) -> str:
        failed = [f"{self.summary.errors} errors"] if self.summary.errors else []
        return ", ".join(failed + ["generator late"] * self.summary.fell_behind)


class _OneSeed(SyntheticWorkload):
    """The same jobs whatever the simulator's seed, which then moves only the policy's choices."""

    def chunks(self, seed: int) -> Iterator[JobChunk]:
        return super().chunks(SEED)


def measure(cases: Sequence[Case]) -> list[Outcome]:
    """The live runs come first, so that simulating does not take their processors."""
    with ThreadPoolExecutor(CLUSTERS_AT_ONCE) as lanes:
        runs = list(lanes.map(_live, cases))
    return list(map(_beside_simulation, cases, runs))


def _live(case: Case):
    options = {"workers": case.workers, "workers_per_process": case.workers}
    with LocalCluster(policy=case.policy, dispatchers=case.dispatchers, **options) as cluster:
        load = LoadSettings(entrances(cluster), case.workload, case.duration, case.warmup, SEED)
        return run_live(cluster, case.policy, load)


def simulations(case: Case, warmup_jobs: int, jobs: int):
    workload = case.workload
    return [
        simulate(
            Scenario(
                policy=case.policy,
                workers=case.workers,
                dispatchers=case.dispatchers,
                trace=_OneSeed(workload.service, workload.rate),
                delay=DELAY_IN_SERVICE_TIMES * workload.mean_size,
                warmup_jobs=warmup_jobs,
                jobs=jobs,
                seed=seed,
            )
        )
        for seed in range(REPLICATIONS)
    ]


def _beside_simulation(case: Case, run) -> Outcome:
    summary, unit = run.load.summary, case.workload.mean_size
    results = simulations(case, len(run.load.records) - summary.requests, summary.requests)
    simulated = fmean(result.mean for result in results)
    return Outcome(case, summary, summary.mean / unit, simulated / unit)
