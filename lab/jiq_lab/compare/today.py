"""This module finds the fleet that wrote a log, and simulates it to see if it gives the log's
latencies.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from jiq_common.core.policies.registry import DEFAULT_POLICY
from jiq_common.options.model import MAX_CORES
from jiq_common.options.shape import Shape
from jiq_common.units import counted, format_duration
from jiq_lab.compare.balancing import policy_seen
from jiq_lab.compare.day import busiest_start
from jiq_lab.compare.fleet import TOLERANCE, Latencies, Today
from jiq_lab.compare.model import serves
from jiq_lab.compare.servers import Fit, Overlaps, ServerKind
from jiq_lab.compare.simulations import PART
from jiq_lab.compare.waiting import is_coarse
from jiq_lab.runner.runner import OnProgress, Runner
from jiq_lab.simulator.result import Result
from jiq_lab.simulator.run import PERCENTS, simulate
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.traces.reading.numbers import Floats
from jiq_lab.traces.reading.reading import Reading
from jiq_lab.traces.trace import Trace

FEWEST_REQUESTS = 200
_USUAL_POLICIES = ("least-conn", "round-robin", "random", DEFAULT_POLICY)
_MOST_SEEDS = 5
_UNALIKE = 1.5
_UNEVEN = 3


def names_its_backends(log: Reading) -> bool:
    """This tells whether there is enough to go on."""
    named = np.array(list(map(bool, log.backends.names)))[log.backends.codes]
    in_seconds = log.account.in_seconds and not (log.account.size_doubt or log.account.time_doubt)
    return in_seconds and len(named) >= FEWEST_REQUESTS and bool(named.mean() >= 0.95)


def find_today(
    log: Reading,
    supposed: ServerKind | None,
    runner: Runner,
    on_progress: OnProgress | None = None,
    *,
    alone: bool = False,
) -> tuple[Today, Reading]:
    """This returns today's fleet, and the log with the waiting inside its backends taken out of
    the sizes.

    `supposed` is the user's kind of server, which stands in if the log does not show its own.
    `alone` is the user's word that there is only one balancer.
    """
    first = busiest_start(log.times, log.sizes, PART)
    rows = np.arange(first, min(first + PART, len(log.times)))
    part = log.at(rows)
    workers, dispatchers = usual_count(part, "backends"), usual_count(part, "balancers")
    coarse = is_coarse(log)
    fit = _by_average(part, workers) if coarse else _overlaps(part).fit(supposed)
    seen = fit.seen
    kind = fit.kind if seen else supposed or fit.kind
    work = _overlaps(log).work(kind) if seen else log.sizes
    trace = Trace(log.times, work).part(first, PART)

    fleet = Scenario(
        workers=workers,
        dispatchers=min(dispatchers, 1000),
        trace=trace,
        discipline=kind.discipline,
        cores=kind.cores,
        slowdown=kind.slowdown,
        slots=kind.cores,
    )
    logged = as_logged(part.waits + part.sizes)
    shown = None if coarse else policy_seen(part)
    policies = [shown] if shown else list(_USUAL_POLICIES)
    tried = {} if coarse else _simulated(fleet, policies, runner, on_progress)
    policy = min(tried, key=lambda name: tried[name].off_by(logged), default=None)

    shape = Shape(kind.cores, kind.slowdown)
    load = trace.work_rate / (workers * shape.capacity)
    backends, balancers = counted(workers, "backend"), counted(dispatchers, "balancer")
    description = f"Today: {backends} behind {balancers}."
    if policy:
        description = (
            f"Today: {backends} at load {load:.2f} behind {balancers}, "
            f"{'choosing by' if shown else 'most like'} {policy}. "
            f"Each {'' if seen else 'is taken for one that '}{serves(kind.discipline, shape)}."
        )
    if seen:
        description += (
            f" Of the {format_duration(part.sizes.mean())} that a request spent at its backend on "
            f"average, {format_duration(trace.mean_size)} was work."
        )
    if len(rows) < len(log.times):
        description += f" This is from the log's busiest {len(rows):,} requests in a row."
    today = Today(
        workers=workers,
        dispatchers=dispatchers,
        policy=policy,
        **asdict(kind),
        shape_seen=seen,
        load=load,
        requests=len(rows),
        logged=logged,
        simulated=tried[policy] if policy else None,
        description=description,
        warnings=[],
        unanswered=log.unanswered,
        policy_seen=bool(shown),
        other_kinds=list(fit.others),
    )
    today.warnings.extend(_doubts(today, replace(part, sizes=work[rows]), supposed, alone))
    label = log.account.size_label + " less the waiting inside each backend" * seen
    return today, replace(log, sizes=work, account=replace(log.account, size_label=label))


def as_logged(latencies: Floats) -> Latencies:
    return _latencies(float(latencies.mean()), np.percentile(latencies, PERCENTS).tolist())


def _by_average(log: Reading, workers: int) -> Fit:
    """Rounded times overlap by chance, so only the average number at a backend can be believed."""
    at_once = log.sizes.sum() / (log.times[-1] - log.times[0]) / workers
    return Fit(ServerKind(cores=min(math.floor(at_once) + 1, MAX_CORES)), False)


def _overlaps(log: Reading) -> Overlaps:
    return Overlaps(log.times + log.waits, log.sizes, log.backends.codes)


def usual_count(log: Reading, what: str) -> int:
    """This returns how many were in service for the typical request. They come and go with each
    deployment.
    """
    names = getattr(log, what)
    named = np.array(list(map(bool, names.names)))[names.codes]
    codes, rows = names.codes[named], np.flatnonzero(named)
    _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    lasts = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    if not len(codes) or np.median(counts) < 5:
        return max(len(counts), 1)
    joined = np.searchsorted(np.sort(rows[firsts]), rows, "right")
    return max(int(np.median(joined - np.searchsorted(np.sort(rows[lasts]), rows))), 1)


def _simulated(
    fleet: Scenario, policies: list[str], runner: Runner, on_progress: OnProgress | None
) -> dict[str, Latencies]:
    """A short log is run several times, since chance moves its p99."""
    requests = fleet.workload().count or PART
    seeds = max(1, min(_MOST_SEEDS, PART // (requests * len(policies))))
    runs = [
        replace(fleet, policy=name, seed=seed + 1) for name in policies for seed in range(seeds)
    ]
    results = runner.map(simulate, runs, on_progress=on_progress)
    return {name: _average(results[i * seeds :][:seeds]) for i, name in enumerate(policies)}


def _average(results: list[Result]) -> Latencies:
    times = np.mean([[time for _, time in each.percentiles] for each in results], axis=0)
    return _latencies(float(np.mean([each.mean for each in results])), times.tolist())


def _latencies(mean: float, times: list[float]) -> Latencies:
    percentiles = dict(zip(PERCENTS, times, strict=True))
    return Latencies(mean, percentiles[50], percentiles[99], list(percentiles.items()))


def _lasting_counts(log: Reading) -> list[int]:
    """This counts the requests of each backend that was in service for most of the log."""
    codes = log.backends.codes
    found, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    after_last = np.unique(codes[::-1], return_index=True)[1]
    lasted = firsts + after_last < len(codes) / 4
    named = np.array(list(map(bool, log.backends.names)))[found]
    return list(map(int, counts[lasted & named]))


def _doubts(today: Today, log: Reading, supposed: ServerKind | None, alone: bool) -> Iterator[str]:
    if today.simulated and not today.reproduced:
        yield (
            f"simulating today's fleet does not reproduce the log to within {TOLERANCE:.0%}, so do "
            "not rely on what follows; check that the trace has every balancer's log, and the "
            "requests of one service only"
        )
    if today.simulated is None:
        yield (
            "the log's times are too coarse to tell a request's work from its waiting, and nothing "
            "could be checked against them; log milliseconds (nginx: $msec)"
        )
    elif not today.shape_seen and supposed is None:
        yield (
            f"the log never shows a backend slowed by its load, so it may serve more than "
            f"{counted(today.cores, 'request')} at once, and fewer workers may do; give --cores"
        )
    works = [1, *(kind.work for kind in today.other_kinds)]
    if max(works) > (1 + TOLERANCE) * min(works):
        least, most = (format_duration(end(works) * log.sizes.mean()) for end in (min, max))
        yield (
            f"other kinds of server fit the log too, with a mean work of {least} to {most}; give "
            "--cores or --slowdown, or a longer log that has quiet times as well"
        )
    if today.dispatchers == 1 and not alone:
        yield (
            "this is taken for the log of the only balancer, and the check can pass although it is "
            "not; if you run several, give the log of each as a file of its own, and if you run "
            "one, say so with --dispatchers 1"
        )
    counts = np.bincount(log.backends.codes)
    if today.workers == 1:
        yield "the log names one backend; if servers stand behind that address, all count as one"
    elif counts.max() > 2 * counts.sum() / today.workers + 30:
        yield (
            f"one backend got {counts.max() / counts.sum():.0%} of the requests, but all are "
            "simulated as alike; look for weights, sticky sessions or several services"
        )
    elif (lasting := _lasting_counts(log)) and max(lasting) > _UNEVEN * min(lasting) + 30:
        yield (
            f"one backend got {max(lasting):,} requests and another {min(lasting):,}, but all are "
            "simulated as one pool; if they are different services, choose one with --only-host, "
            "--only-path or --skip-path"
        )
    busy = counts >= 30
    means = np.bincount(log.backends.codes, log.sizes)[busy] / counts[busy]
    noise = 3 * log.sizes.std() / np.sqrt(counts[busy])
    if busy.any() and (means - noise).max() > _UNALIKE * (means + noise).min():
        yield (
            f"a request's work averages {format_duration(means.min())} at one backend and "
            f"{format_duration(means.max())} at another, but they are simulated as alike; if they "
            "are different services, choose one with --only-host or --only-path"
        )
