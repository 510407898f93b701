"""Eight jiq dispatchers against fleets of HAProxy and nginx, on the same servers and requests."""

import os
from functools import partial

import numpy as np

from benchmarks.report import QUICK, millis, picture, publish, table
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.contests import Contender, dispatchers, in_rounds, label, several, synthetic
from benchmarks.support.fleets_plot import Bar, Panel, draw
from jiq_common.workload.jobs import SyntheticWorkload
from jiq_common.workload.service import parse_service

ALL_CORES, FLEET, LOAD = (16, 2, 0.9) if QUICK else (64, 8, 0.9)
SERVICE = parse_service("exp:500ms" if QUICK else "exp:100ms")
JOBS = SyntheticWorkload(SERVICE, LOAD * ALL_CORES / SERVICE.mean)
SIDECARS_PER_PROCESS = 16  # a process each would be more than two cores can carry
# Fleets that balance badly take several seconds to build up their queues.
WARMUP, SECONDS = (2, 4) if QUICK else (8, 26)
WITH_SIDECARS = partial(dispatchers, FLEET, workers_per_process=SIDECARS_PER_PROCESS)
NO_SIDECARS = partial(dispatchers, FLEET, no_sidecars=True)
HAPROXIES = partial(several, FLEET, peers.haproxy)


def contender(name, how, balancers, cores=1):
    servers = partial(synthetic, ALL_CORES // cores, "--cores", cores)
    return Contender(name, how, servers, balancers, JOBS)


NGINX = contender(f"{FLEET} nginx", "least_conn", partial(several, FLEET, peers.nginx))
HAPROXY = contender(f"{FLEET} HAProxy", "leastconn", HAPROXIES)
PLAIN = contender(f"{FLEET} jiq", "no sidecars", NO_SIDECARS)
SIDECARS = contender(f"{FLEET} jiq", "with sidecars", WITH_SIDECARS)
LONE = contender("1 HAProxy", "leastconn", partial(several, 1, peers.haproxy))
WIDE_HAPROXY = contender(f"{FLEET} HAProxy", "leastconn", HAPROXIES, cores=4)
WIDE_PLAIN = contender(f"{FLEET} jiq", "no sidecars", NO_SIDECARS, cores=4)
# Two peers together use no more of the machine than jiq does alone.
ROUNDS = [[NGINX, HAPROXY], [LONE, WIDE_HAPROXY], [PLAIN], [SIDECARS], [WIDE_PLAIN]]
ONE_CORE = {NGINX: "peer", HAPROXY: "peer", PLAIN: "ours", SIDECARS: "ours", LONE: "single"}


def main():
    os.environ.update(compiled_environment())
    results, busy = in_rounds(ROUNDS, WARMUP, SECONDS)
    times = {each: (result.summary.mean, result.summary.p99) for each, result in results.items()}
    work = results[PLAIN].measured["work"]
    alone = work.mean(), np.quantile(work, 0.99)

    def gain(theirs, ours):
        return times[theirs][0] / times[ours][0]

    def row(cores, each, ours):
        name = f"{cores}: {label(each, results[each])}"
        return [name, *map(millis, times[each]), f"{gain(each, ours):.2f}"]

    rows = [row("1 core", each, PLAIN) for each in ONE_CORE]
    rows += [row("4 cores", each, WIDE_PLAIN) for each in (WIDE_HAPROXY, WIDE_PLAIN)]
    rows.append(["The work alone", *map(millis, alone), ""])
    draw(
        picture("fleets.png"),
        title=f"On busy one-core servers, jiq answers {gain(HAPROXY, PLAIN):.1f}× sooner "
        "than HAProxy",
        subtitle=f"The same {len(work):,} live requests keep {ALL_CORES} servers {LOAD:.0%} busy. "
        f"On servers of four cores the gain is {gain(WIDE_HAPROXY, WIDE_PLAIN):.1f}×.",
        bars=[Bar(each.name, each.how, times[each], kind) for each, kind in ONE_CORE.items()],
        panels=(Panel("Mean response time", alone[0]), Panel("99th percentile", alone[1])),
    )
    publish(
        "fleets",
        f"""## Against HAProxy and nginx

Each set of balancers gets the same {len(work):,} Poisson requests in {SECONDS} s, after \
{WARMUP} s of warm-up, and each request meets a random balancer. The work is exponential, and \
keeps the servers {work.sum() / SECONDS / ALL_CORES:.0%} busy. They are {ALL_CORES} emulated \
servers of one core or {ALL_CORES // 4} of four, whose requests share the cores. jiq has its \
default options. The last column divides the mean by jiq's without sidecars.

{table(["Servers and balancers", "Mean", "p99", "÷ jiq"], rows)}

HAProxy {peers.version("haproxy")} and nginx {peers.version("nginx")} ran two sets at a time, and \
the machine was at most {max(busy.values()):.0%} busy.
""",
    )


if __name__ == "__main__":
    main()
