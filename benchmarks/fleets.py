"""Eight jiq dispatchers against fleets of HAProxy and nginx, on the same backends and jobs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

import numpy as np

from benchmarks.report import PAGE, QUICK, publish, table, verdict
from benchmarks.support import peers
from benchmarks.support.fleets_plot import Bar, draw
from jiq_cli.cluster.live_run import entrances
from jiq_cli.cluster.local import LocalCluster
from jiq_common.workload.jobs import SyntheticWorkload
from jiq_common.workload.service import parse_service
from jiq_loadgen.results import LoadResult
from jiq_loadgen.run import run_load
from jiq_loadgen.settings import LoadSettings

BACKENDS, FLEET, LOAD, SERVICE = 64, 8, 0.9, parse_service("exp:100ms")
JOBS = SyntheticWorkload(SERVICE, LOAD * BACKENDS / SERVICE.mean)
# Fleets that balance badly take several seconds to build up their queues.
WARMUP, SECONDS = (4, 8) if QUICK else (10, 40)
LEAST_GAIN, MOST_LOSS = 2.7, 1.1
PLOT = PAGE.parent / "img" / "fleets.png"

ONE_HAPROXY = ("1 HAProxy", "leastconn")
HAPROXY_FLEET = (f"{FLEET} HAProxy", "leastconn")
NGINX_FLEET = (f"{FLEET} nginx", "least_conn")
PAPERS_FLEET = (f"{FLEET} jiq", "jiq-sq")
OUR_FLEET = (f"{FLEET} jiq", "jiq-borrow")

Results = dict[tuple[str, str], LoadResult]


@contextmanager
def backends() -> Iterator[list[str]]:
    """Synthetic workers that dial no dispatcher: plain processor-sharing servers."""
    ports = range(first := peers.free_ports(BACKENDS), first + BACKENDS)
    command = [sys.executable, "-m", "jiq_cli", "worker", "--listen", first, "--count", BACKENDS]
    with peers.serving(command, ports[-1]):
        yield [f"http://127.0.0.1:{port}" for port in ports]


def send_jobs(name: tuple[str, str], urls: Sequence[str]) -> LoadResult:
    result = run_load(LoadSettings(tuple(urls), JOBS, SECONDS, WARMUP, connection_rate=0))
    if result.interrupted:
        raise KeyboardInterrupt
    if result.summary.errors:
        raise SystemExit(f"requests failed through {name}: {result.summary.error_kinds}")
    print(*name, f"mean {result.summary.mean:.3f} s", *result.summary.warnings, file=sys.stderr)
    return result


def through_peers(
    name: tuple[str, str],
    start: Callable[[Sequence[str]], AbstractContextManager[peers.Server]],
    count: int,
    urls: Sequence[str],
) -> LoadResult:
    with ExitStack() as fleet:
        return send_jobs(name, [fleet.enter_context(start(urls)).url for _ in range(count)])


def measure() -> Results:
    with backends() as urls:
        results = {
            name: through_peers(name, start, count, urls)
            for name, start, count in [
                (NGINX_FLEET, peers.nginx, FLEET),
                (HAPROXY_FLEET, peers.haproxy, FLEET),
                (ONE_HAPROXY, peers.haproxy, 1),
            ]
        }
        with LocalCluster(backend=urls, dispatchers=FLEET) as cluster:
            for name in (OUR_FLEET, PAPERS_FLEET):
                cluster.set_policy(name[1])
                results[name] = send_jobs(name, entrances(cluster))
    return results


def report(results: Results) -> None:
    order = [NGINX_FLEET, HAPROXY_FLEET, PAPERS_FLEET, OUR_FLEET, ONE_HAPROXY]
    summaries = {name: results[name].summary for name in order}
    ours, fleets = summaries[OUR_FLEET], [summaries[NGINX_FLEET], summaries[HAPROXY_FLEET]]
    mean_gain = min(fleet.mean for fleet in fleets) / ours.mean
    tail_gain = min(fleet.p99 for fleet in fleets) / ours.p99
    loss = ours.mean / summaries[ONE_HAPROXY].mean
    work = results[OUR_FLEET].measured["work"]
    rows = [
        [
            f"{name[0]}, `{name[1]}`" + " (generator fell behind)" * each.fell_behind,
            *(f"{time * 1e3:.0f} ms" for time in (each.mean, each.p50, each.p99)),
        ]
        for name, each in summaries.items()
    ]
    alone = (work.mean(), *np.quantile(work, [0.5, 0.99]))
    rows.append(["The work alone", *(f"{time * 1e3:.0f} ms" for time in alone)])
    targets = [
        *(
            [what, f"{gain:.2f}", f"at least {LEAST_GAIN}", verdict(gain >= LEAST_GAIN)]
            for what, gain in [
                ("Mean, best other fleet ÷ `jiq-borrow`", mean_gain),
                ("p99, best other fleet ÷ `jiq-borrow`", tail_gain),
            ]
        ),
        [
            "Mean, `jiq-borrow` ÷ one HAProxy",
            f"{loss:.2f}",
            f"at most {MOST_LOSS}",
            verdict(loss <= MOST_LOSS),
        ],
    ]
    publish(
        "fleets",
        f"""## Against fleets of HAProxy and nginx

{BACKENDS} processor-sharing backends get the same {len(work):,} Poisson requests (`exp:100ms`, load
{LOAD}; {work.sum() / SECONDS / BACKENDS:.3f} as drawn) through each set of balancers in turn, for \
{SECONDS} s after {WARMUP} s of warm-up.
Each request meets a random balancer of the set. jiq runs with its defaults and a sidecar process
for each backend, and that extra hop is in its times. The peers are HAProxy \
{peers.version("haproxy")} and nginx {peers.version("nginx")}.

{table(["Balancers", "Mean", "p50", "p99"], rows)}

{table(["Ratio", "Measured", "Target", "Met"], targets)}
""",
    )
    if QUICK:
        return
    remarks = {PAPERS_FLEET: ", the paper's rule", OUR_FLEET: ", the default"}
    draw(
        PLOT,
        title=f"Eight jiq dispatchers respond {mean_gain:.1f}× faster than eight HAProxy or nginx",
        subtitle=f"The same {len(work):,} live requests to the same {BACKENDS} backends, "
        f"{LOAD:.0%} busy. Each request meets a random balancer.",
        bars=[
            Bar(
                name[0],
                name[1] + remarks.get(name, ""),
                each.mean,
                each.p99,
                {OUR_FLEET: "ours", PAPERS_FLEET: "kin", ONE_HAPROXY: "single"}.get(name, "peer"),
            )
            for name, each in summaries.items()
        ],
        work_alone=(alone[0], alone[2]),
    )


if __name__ == "__main__":
    report(measure())
