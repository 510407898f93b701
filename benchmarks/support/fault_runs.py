"""Each fault, caused on a running cluster under load. The benchmark and the tests share these.

`hold` is how long the load runs before and after the fault. Each run leaves the cluster whole.
"""

import asyncio
import signal
from collections import Counter
from contextlib import asynccontextmanager, nullcontext, suppress
from statistics import mean
from time import monotonic
from types import SimpleNamespace

from benchmarks.support.ledger import NO_ANSWER, Apps, Connection, Load
from benchmarks.support.roles import Cluster, until

WORK = 0.1


@asynccontextmanager
async def cluster_of(workers, dispatchers, **options):
    async with Apps(workers) as apps, Cluster(apps.urls, dispatchers, **options) as cluster:
        cluster.apps = apps
        if cluster.workers:
            await cluster.until_tokens_equal_slots()
        yield cluster


def load_on(cluster, share):
    """Load that keeps this share of the slots busy."""
    rate = share * sum(cluster.slots.values()) / WORK
    return Load(cluster.router.options["listen"], rate, WORK)


def account(cluster, load, **figures):
    return SimpleNamespace(
        requests=len(load.entries),
        failed=Counter(entry.method for entry in load.failed),
        causes=Counter(entry.fault for entry in load.failed),
        posts_run_twice=load.audit(cluster.apps),
        gets_run_twice=sum(
            cluster.apps.runs[e.name] > 1 for e in load.entries if e.method == "GET"
        ),
        **figures,
    )


async def kill_worker(cluster, hold, times=1):
    """SIGKILL a sidecar while its app runs both a GET and a POST."""
    async with load_on(cluster, 0.6) as load:
        for index in range(times):
            victim, running = cluster.workers[index], cluster.apps.running[index]
            await asyncio.sleep(hold)
            await until(lambda r=running: r["GET"] and r["POST"], "a GET and a POST at one app")
            await victim.stop(signal.SIGKILL)
            await asyncio.sleep(hold)
            victim.start()
            await cluster.until_whole()
    return account(cluster, load)


async def rolling_restart(cluster, hold, drain=True):
    """Each app is down for `hold`, while its sidecar is stopped. Then the dispatchers restart.

    An app with no sidecar is drained first, if `drain`.
    """
    statuses = set()

    @asynccontextmanager
    async def stopped(role):
        statuses.add(await role.stop())
        yield
        role.start()

    @asynccontextmanager
    async def drained(url):
        await cluster.operate("drain", "--wait", url)
        yield
        await cluster.operate("restore", url)

    outages = [stopped(role) for role in cluster.workers]
    outages = outages or [drained(url) if drain else nullcontext() for url in cluster.apps.urls]
    async with load_on(cluster, 0.4) as load:
        for index, outage in enumerate(outages):
            await asyncio.sleep(hold)
            async with outage:
                await cluster.apps.stop(index)
                await asyncio.sleep(hold)
                await cluster.apps.start(index)
            await cluster.until_whole()
        for role in cluster.dispatchers:
            statuses.add(await role.stop())
            role.start()
            await cluster.until_whole()
            await asyncio.sleep(hold)
    return account(cluster, load, exit_statuses=statuses)


async def kill_dispatcher(cluster, hold):
    victim = cluster.dispatchers[0]
    connection = await Connection().open(victim.options["listen"])
    await connection.ask("GET", "/who")
    connection.close()

    async def victim_has_both():
        workers = (await cluster.views())[0].values()
        return sum(w["in_flight"] for w in workers) > 1 and any(w["tokens"] for w in workers)

    async with load_on(cluster, 0.5) as load:
        await asyncio.sleep(hold)
        await until(victim_has_both, "requests and tokens at the victim")
        killed = monotonic()
        await victim.stop(signal.SIGKILL)
        dead = monotonic()
        await _until_each_slot_is_seen(cluster)
        tokens_back = monotonic() - killed
        await asyncio.sleep(hold)
    await cluster.until_tokens_equal_slots()
    victim.start()
    await cluster.until_whole()
    # A connection's first request cannot tell who has it, but the victim took none once dead.
    elsewhere = sum(
        entry.status != NO_ANSWER
        or (
            entry.dispatcher != connection.dispatcher
            if entry.dispatcher
            else entry.scheduled > dead
        )
        for entry in load.failed
    )
    return account(cluster, load, failed_elsewhere=elsewhere, tokens_back=tokens_back)


async def _until_each_slot_is_seen(cluster):
    """Under load, tokens move while they are counted. So each worker must add up twice running."""
    missing, before = set(cluster.slots), set()

    async def all_seen():
        nonlocal before
        counts = await cluster.count("tokens", "in_flight")
        now = {name for name, slots in cluster.slots.items() if counts[name] >= slots}
        missing.difference_update(now & before)
        before = now
        return not missing

    await until(all_seen, "every slot's token")


async def freeze_worker(cluster, hold):
    """SIGSTOP a sidecar until `hold` after every dispatcher has dropped its link."""
    victim = cluster.workers[0]
    name, sent, unlinked_at, late = victim.options["name"], None, None, 0
    async with load_on(cluster, 0.4) as load:
        await asyncio.sleep(hold)
        victim.process.send_signal(signal.SIGSTOP)
        frozen = last_request = monotonic()

        async def watched_enough():
            nonlocal sent, last_request, unlinked_at, late
            views = [view[name] for view in await cluster.views()]
            before, sent = sent, sum(view["attempts"] + view["in_flight"] for view in views)
            if sent != before:
                last_request = monotonic()
                late += sent - before if unlinked_at else 0
            if not unlinked_at and all(view["health"] == "unlinked" for view in views):
                unlinked_at = monotonic()
            return unlinked_at and monotonic() > unlinked_at + hold

        try:
            await until(watched_enough, "the frozen worker's links to drop")
        finally:
            victim.process.send_signal(signal.SIGCONT)
        await cluster.until_whole()
    return account(cluster, load, last_request=last_request - frozen, sent_after_unlinking=late)


async def failing_backend(cluster, duration):
    """One app answers 500 at once."""
    cluster.apps.failing.add(0)
    async with load_on(cluster, 0.5) as load:
        await asyncio.sleep(duration)
    cluster.apps.failing.clear()
    return account(cluster, load, error_share=len(load.failed) / len(load.entries))


async def overload(cluster, duration, hold, after):
    """Half the capacity for `hold`, twice the capacity for `duration`, then half for `after`."""
    capacity = sum(cluster.slots.values()) / WORK
    async with load_on(cluster, 0.5) as load:
        await asyncio.sleep(hold)
        start, load.rate = monotonic(), 2 * capacity
        await asyncio.sleep(duration)
        end, load.rate = monotonic(), 0.5 * capacity
        await asyncio.sleep(after)
    served = sum(entry.ok and start <= entry.ended < end for entry in load.entries)
    return account(
        cluster,
        load,
        statuses={entry.status for entry in load.entries},
        useful=served / (end - start) / capacity,
        recovery=_recovery(load.entries, start, end),
        last_ok=load.entries[-1].ok,
    )


def _recovery(entries, start, end):
    """Seconds from `end` to the start of the first normal second of arrivals, or infinity.

    Normal: none fails, and their mean latency is within a quarter of that before `start`.
    """
    with suppress(ValueError):  # too few requests to tell
        usual = mean(e.ended - e.scheduled for e in entries if e.ended < start)
        for tenths in range(int((entries[-1].scheduled - end - 1) * 10)):
            second = [e for e in entries if 0 <= e.scheduled - end - tenths / 10 < 1]
            latency = mean(entry.ended - entry.scheduled for entry in second)
            if all(entry.ok for entry in second) and latency < 1.25 * usual:
                return tenths / 10
    return float("inf")
