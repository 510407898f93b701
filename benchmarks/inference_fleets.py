"""Eight jiq dispatchers against one and eight SGLang routers, on the same servers and chats.

With --tune it tries a few of the routers' thresholds instead, to choose those in TUNED.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import psutil

from benchmarks.report import PAGE, QUICK, at_most, publish, rewrite, table, verdict
from benchmarks.support import peers, sglang
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.fleets_plot import Bar, Panel, draw
from benchmarks.support.sglang import Thresholds
from jiq_cli.cluster.live_run import entrances
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.prompts.chats import parse_chats
from jiq_loadgen.results import Summary
from jiq_loadgen.run import Progress, run_load
from jiq_loadgen.settings import LoadSettings

SERVERS, FLEET, RATE, LIGHT_RATE, THINK = 8, 8, 100, 50, 2
# Every conversation is new at first, so the rate takes a while to build up.
WARMUP, SECONDS = (4, 6) if QUICK else (24, 24)
MOST_OF_FLEET, MOST_OF_ONE = 0.5, 1.05
GRID = [Thresholds(*each) for each in [(0.1, 8), (0.3, 8), (0.3, 64), (0.6, 16)]]
TUNED = {1: Thresholds(0.3, 64), FLEET: Thresholds(0.3, 64)}
JIQ = (sys.executable, "-m", "jiq_cli")
PLOT = PAGE.parent / "img" / "inference.png"

Start = Callable[[Sequence[str]], AbstractContextManager[Sequence[str]]]


class Balancers(NamedTuple):
    name: str
    how: str
    start: Start


class Run(NamedTuple):
    summary: Summary
    first: float
    last: float
    busy: float  # the share of this machine's processors that was in use


@contextmanager
def servers() -> Iterator[list[str]]:
    """New ones for each run, so that every cache starts empty."""
    ports = range(first := peers.free_ports(SERVERS), first + SERVERS)
    # Only the first and the last token are timed, and the events between them cost processor time.
    options = ["--api", "openai", "--stream-interval", "250ms"]
    with peers.serving(
        [*JIQ, "worker", "--listen", first, "--count", SERVERS, *options], ports[-1]
    ):
        yield [f"http://127.0.0.1:{port}" for port in ports]


@contextmanager
def dispatchers(urls: Sequence[str], **options: object) -> Iterator[Sequence[str]]:
    with LocalCluster(api="openai", backend=urls, dispatchers=FLEET, **options) as cluster:
        yield entrances(cluster)


@contextmanager
def hashing(urls: Sequence[str]) -> Iterator[Sequence[str]]:
    # Made-up sessions are numbered in order, which a plain hash would deal out in turn.
    balance = "hash req.hdr(x-session),sha1,hex"
    with ExitStack() as fleet:
        yield [
            fleet.enter_context(peers.haproxy(urls, balance, streams=True)).url
            for _ in range(FLEET)
        ]


def routers(count: int, thresholds: Thresholds) -> Balancers:
    start = partial(sglang.routers, count, thresholds=thresholds)
    return Balancers(f"{count} SGLang router{'s' * (count > 1)}", "cache-aware, tuned", start)


ROUTER_FLEET, ONE_ROUTER = routers(FLEET, TUNED[FLEET]), routers(1, TUNED[1])
HASHING = Balancers(f"{FLEET} HAProxy", "hashing a session id", hashing)
WITH_SIDECARS = Balancers(f"{FLEET} jiq", "with sidecars", dispatchers)
NO_SIDECARS = Balancers(f"{FLEET} jiq", "no sidecars", partial(dispatchers, no_sidecars=True))
OURS = (WITH_SIDECARS, NO_SIDECARS)


def send_chats(balancers: Balancers, rate: int = RATE) -> Run:
    busy = []

    def watch(progress: Progress) -> None:
        share = psutil.cpu_percent() / 100  # since the call before
        if WARMUP < progress.elapsed < progress.total:
            busy.append(share)

    chats = parse_chats(f"rate={rate},think={THINK}")
    with servers() as urls, balancers.start(urls) as entries:
        load = LoadSettings(tuple(entries), chats, SECONDS, WARMUP, connection_rate=0)
        result = run_load(load, watch)
    if result.interrupted:
        raise KeyboardInterrupt
    summary = result.summary
    if summary.errors:
        raise SystemExit(f"requests failed through {balancers.name}: {summary.error_kinds}")
    run = Run(summary, summary.first_token_mean, summary.mean, sum(busy) / len(busy))
    print(*balancers[:2], both(run), f"{run.busy:.0%} busy", *summary.warnings, file=sys.stderr)
    return run


def both(run: Run) -> str:
    return f"{run.first:.3f} / {run.last:.3f}"


def figures(runs: dict[Balancers, Run]) -> str:
    rows = []
    for balancers, (summary, first, last, busy) in runs.items():
        times = (first, summary.first_token_p99, last, summary.p99)
        rows.append(
            [
                ", ".join(balancers[:2]) + " (generator fell behind)" * summary.fell_behind,
                *(f"{seconds * 1e3:,.0f} ms" for seconds in times),
                f"{summary.cached_share:.0%}",
                f"{busy:.0%}",
            ]
        )
    times = ["First token, mean", "p99", "Last token, mean", "p99"]
    return table(["Balancers", *times, "Cached", "CPU"], rows)


def targets(runs: dict[Balancers, Run]) -> str:
    fleet, one, rows = runs[ROUTER_FLEET], runs[ONE_ROUTER], []
    for each in OURS:
        ours, name = runs[each], f"jiq, {each.how}"
        first = ours.first / one.first
        rows += [
            at_most(f"Last token: {name} ÷ {FLEET} routers", ours.last / fleet.last, MOST_OF_FLEET),
            at_most(f"Last token: {name} ÷ one router", ours.last / one.last, MOST_OF_ONE),
            [f"First token: {name} ÷ one router", f"{first:.2f}", "under 1", verdict(first < 1)],
        ]
    return table(["Ratio of means", "Measured", "Target", "Met"], rows)


def compare() -> None:
    runs = {each: send_chats(each) for each in (ROUTER_FLEET, HASHING, *OURS, ONE_ROUTER)}
    light = {each: send_chats(each, LIGHT_RATE) for each in (ROUTER_FLEET, NO_SIDECARS)}
    requests = runs[ONE_ROUTER].summary.requests
    version = subprocess.run([*JIQ, "--version"], capture_output=True, text=True).stdout
    publish(
        "inference_fleets",
        f"""## Against SGLang's router, before emulated inference servers

{SERVERS} [emulated inference servers](guides/apps.md#synthetic-workers) get the same {requests:,} \
requests (`--chats rate={RATE},think={THINK}`)
through each set of balancers in turn, for {SECONDS} s after {WARMUP} s of warm-up. \
No GPU is used, and the balancers are
real: sglang-router {sglang.VERSION}, HAProxy {peers.version("haproxy")}, and jiq \
({"compiled" if "(compiled)" in version else "not compiled"}) with `--api openai`.
Each request meets a random balancer of the set. The routers have thresholds that were at or near \
the best in
[a few trials](#the-thresholds-of-sglangs-router). *Cached* is the share of prompt tokens that \
the servers found in their caches,
and *CPU* is how busy the whole machine was.

{figures(runs)}

{targets(runs)}

The gain over the {FLEET} routers depends on the load, since a prompt that is read again holds up \
every request at
its server. These are the figures at {LIGHT_RATE} requests a second:

{figures(light)}
""",
    )
    if not QUICK:
        plot(runs)


def plot(runs: dict[Balancers, Run]) -> None:
    gain = runs[ROUTER_FLEET].last / max(runs[each].last for each in OURS)
    kinds = {ROUTER_FLEET: "peer", HASHING: "peer", ONE_ROUTER: "single"}
    draw(
        PLOT,
        title=f"Eight jiq dispatchers answer chats {gain:.1f}× sooner than eight SGLang routers",
        subtitle=f"The same {runs[ONE_ROUTER].summary.requests:,} live requests "
        f"to {SERVERS} emulated inference servers (no GPU). Each request meets a random balancer.",
        bars=[
            Bar(each.name, each.how, (run.first, run.last), kinds.get(each, "ours"))
            for each, run in runs.items()
        ],
        panels=(Panel("Mean time to the first token"), Panel("Mean time to the last token")),
    )


def tune() -> None:
    runs = {(n, each): send_chats(routers(n, each)) for each in GRID for n in TUNED}
    rows = [
        [*each, *(both(runs[n, each]) + " (used)" * (TUNED[n] == each) for n in TUNED)]
        for each in GRID
    ]
    columns = ["`--cache-threshold`", "`--balance-abs-threshold`", "1 router", f"{FLEET} routers"]
    section = f"""### The thresholds of SGLang's router

A cell gives the mean seconds to the first token and to the last, on the same servers and chats. \
The router's
defaults are 0.3 and 64.

{table(columns, rows)}

Command: `python -m benchmarks.inference_fleets --tune`, which takes eight minutes."""
    print(section)
    if not QUICK:
        rewrite("sglang_thresholds", section)


if __name__ == "__main__":
    os.environ.update(compiled_environment())
    tune() if "--tune" in sys.argv else compare()
