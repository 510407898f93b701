"""Sets of balancers, each before servers of its own, that get the same requests."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import NamedTuple

import psutil

from benchmarks.support import peers
from jiq_cli.cluster.live_run import entrances
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.jobs import Workload
from jiq_common.workload.prompts.chats import Chats
from jiq_loadgen.results import LoadResult
from jiq_loadgen.run import run_load
from jiq_loadgen.settings import LoadSettings

Started = AbstractContextManager[Sequence[str]]  # it gives the URLs of what it has started


class Contender(NamedTuple):
    name: str
    how: str
    servers: Callable[[], Started]
    balancers: Callable[[Sequence[str]], Started]
    workload: Workload | Chats


@contextmanager
def synthetic(count: int, *options: object) -> Iterator[list[str]]:
    """Synthetic workers that dial no dispatcher, and so are plain servers."""
    ports = range(first := peers.free_ports(count), first + count)
    command = [sys.executable, "-m", "jiq_cli", "worker", "--listen", first, "--count", count]
    with peers.serving([*command, *options], ports[-1]):
        yield [f"http://127.0.0.1:{port}" for port in ports]


@contextmanager
def several(count: int, peer: Callable, urls: Sequence[str], **options) -> Iterator[list[str]]:
    with ExitStack() as running:
        yield [running.enter_context(peer(urls, **options)).url for _ in range(count)]


@contextmanager
def dispatchers(count: int, urls: Sequence[str], **options: object) -> Iterator[Sequence[str]]:
    with LocalCluster(backend=urls, dispatchers=count, **options) as cluster:
        yield entrances(cluster)


def in_rounds(
    rounds: Sequence[Sequence[Contender]], warm_up: float, seconds: float
) -> tuple[dict[Contender, LoadResult], dict[Contender, float]]:
    """Those of one round run side by side. Each also gets the share of the machine in use."""
    results, in_use = {}, {}
    for contenders in rounds:
        with ExitStack() as running, ThreadPoolExecutor(len(contenders)) as threads:
            loads = []
            for each in contenders:
                servers = running.enter_context(each.servers())
                urls = tuple(running.enter_context(each.balancers(servers)))
                loads.append(LoadSettings(urls, each.workload, seconds, warm_up, connection_rate=0))
            runs = threads.map(run_load, loads)
            time.sleep(warm_up + 2)
            busy = psutil.cpu_percent(seconds - 2) / 100
            results |= zip(contenders, runs, strict=True)
        in_use |= dict.fromkeys(contenders, busy)
        for each in contenders:
            summary = results[each].summary
            remarks = f"{summary.mean} s, {busy:.0%} busy", *summary.warnings
            print(label(each, results[each]), *remarks, file=sys.stderr)
    return results, in_use


def label(contender: Contender, result: LoadResult) -> str:
    summary = result.summary
    late = " (generator fell behind)" * summary.fell_behind
    failed = f" (**{summary.errors:,} failed**)" * bool(summary.errors)
    return f"{contender.name}, {contender.how}{late}{failed}"
