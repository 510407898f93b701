"""Keys, budgets, sticky sessions, moves and faults together. Each failure must have its cause."""

import asyncio
import random
import signal
import sys
from collections import Counter
from statistics import median
from time import monotonic

import psutil

from benchmarks.report import QUICK, publish, table
from benchmarks.support import soak_clients, soak_cluster
from benchmarks.support.soak_clients import Clients
from benchmarks.support.soak_cluster import SoakCluster
from jiq_common.net.loop import run

DURATION = 100 if QUICK else 300
REFUSALS = {
    ("nobody", "401 no_key"),
    ("few-requests", "429 request_budget"),
    ("few-tokens", "429 token_budget"),
}
AT_DISPATCHER = "Failed: its dispatcher was killed under it"
AT_SIDECAR = "Failed: a POST whose app's sidecar was killed under it"
UNEXPLAINED = "Failed for any other cause"


def cause_of(call, cluster):
    for fault in cluster.faults:
        if fault.how == signal.SIGKILL and call.began <= fault.began + 0.1 <= call.ended + 0.1:
            if fault.victim is call.dispatcher:
                return AT_DISPATCHER
            is_its_own = not call.app or fault.victim is cluster.sidecars.get(call.app)
            if (
                fault.kind == "sidecar"
                and is_its_own
                and (call.tenant, call.fault) == ("", "502 dropped")
            ):
                return AT_SIDECAR
    during = [f for f in cluster.faults if f.began <= call.ended and call.began <= f.ended]
    print(
        f"unexplained: {call.tenant or 'visit'} {call.app}: {call.fault}, after "
        f"{call.ended - call.began:.1f} s, during",
        [
            (f.how.name, f.kind, f.victim.options.get("name"), f"{call.began - f.began:.2f}")
            for f in during
        ],
        file=sys.stderr,
    )
    return UNEXPLAINED


async def cause_faults(cluster, rng, memory):
    """Every kind of fault comes once, in random order, before any comes again."""
    end, spared = monotonic() + DURATION, psutil.Process(cluster.dispatchers[0].process.pid)
    while True:
        faults = cluster.possible_faults()
        for kind, how, victims in rng.sample(faults, len(faults)):
            await asyncio.sleep(2)
            if monotonic() > end:
                return
            memory.append(spared.memory_info().rss / 1e6)
            await cluster.hurt(kind, rng.choice(victims), how, downtime=rng.uniform(0, 1))


def share_of_budget(calls, tenant, each, a_minute):
    """What was let in, as a share of a full bucket and its refill."""
    own = [call for call in calls if call.tenant == tenant]
    minutes = (max(call.ended for call in own) - own[0].began) / 60
    return each * sum(not call.fault for call in own) / (a_minute * (1 + minutes))


async def soak(has_sidecars):
    memory = []
    async with SoakCluster(has_sidecars) as cluster:
        clients = Clients(cluster.dispatchers, seed=1)
        await asyncio.gather(clients.run(DURATION), cause_faults(cluster, random.Random(1), memory))
        await asyncio.sleep(2)
        left_open = sum(state["open_requests"] for state in await cluster.states())
        log = cluster.log()
    calls = clients.calls
    refused = [call for call in calls if (call.tenant, call.fault) in REFUSALS]
    failed = [call for call in calls if call.fault and (call.tenant, call.fault) not in REFUSALS]
    causes = Counter(cause_of(call, cluster) for call in failed)
    if "Traceback" in log:
        print(log[log.index("Traceback") :][:4000], file=sys.stderr)
    tokens = soak_clients.PROMPT + soak_clients.ANSWER
    shares = [
        share_of_budget(calls, "few-requests", 1, soak_cluster.REQUESTS_A_MINUTE),
        share_of_budget(calls, "few-tokens", tokens, soak_cluster.TOKENS_A_MINUTE),
    ]
    fifth = max(len(memory) // 5, 1)
    return {
        "Faults": len(cluster.faults),
        "Requests": len(calls),
        "Streams that moved to another server": sum(call.moved for call in calls),
        "Refused for a wrong key or a spent budget": len(refused),
        "Let in with a wrong key": sum(c.tenant == "nobody" and c.status == 200 for c in calls),
        "Served of the budgets of requests and of tokens": "{:.0%}, {:.0%}".format(*shares),
        **{cause: causes[cause] for cause in (AT_DISPATCHER, AT_SIDECAR, UNEXPLAINED)},
        "Requests left open, and tracebacks": f"{left_open}, {log.count('Traceback')}",
        "MB of a dispatcher that was spared, early and late": (
            f"{median(memory[fifth : 2 * fifth]):.0f}, {median(memory[-fifth:]):.0f}"
        ),
    }


async def main():
    modes = await asyncio.gather(soak(has_sidecars=True), soak(has_sidecars=False))
    rows = [[what, *(mode[what] for mode in modes)] for what in modes[0]]
    publish(
        "soak",
        f"""## Soak

For {DURATION} s, tenants with keys and budgets chat with {soak_cluster.SERVERS} emulated servers, \
and visitors keep sticky sessions at {soak_cluster.APPS} web apps, through \
{soak_cluster.DISPATCHERS} dispatchers. Meanwhile one dispatcher, server or sidecar after \
another is killed, restarted or frozen for {soak_cluster.PAUSE:g} s, or a dispatcher is reloaded. \
Clients never send a request twice, and a wrong text or a lost session counts as a failure.

{table(["", "With sidecars", "Without"], rows)}""",
    )
    if any(mode[UNEXPLAINED] for mode in modes):
        sys.exit("some failures have no known cause")


if __name__ == "__main__":
    run(main())
