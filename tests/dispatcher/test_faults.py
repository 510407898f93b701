"""Short forms of benchmarks/faults.py. They count, and time nothing."""

import resource
import signal
import sys
from contextlib import AsyncExitStack

import pytest
import pytest_asyncio

from benchmarks.support import fault_runs as runs
from benchmarks.support.ledger import Connection
from benchmarks.support.roles import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

SLOTS = 3


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared():
    async with runs.cluster_of(2, 2, worker={"slots": SLOTS}) as cluster:
        yield cluster


@pytest_asyncio.fixture(loop_scope="module")
async def cluster(shared):
    yield shared
    await shared.until_tokens_equal_slots()
    assert "Traceback" not in shared.log()


async def reload(cluster, roles, **options):
    done = cluster.log().count("reloaded the configuration") + len(roles)
    for role in roles:
        role.reload(**options)
    await until(lambda: cluster.log().count("reloaded the configuration") == done, "the reload")


async def test_a_killed_worker_fails_no_get_and_runs_no_post_twice(cluster):
    run = await runs.kill_worker(cluster, hold=0.1)
    assert (run.failed["GET"], run.posts_run_twice) == (0, 0)


async def test_a_rolling_restart_fails_no_request(cluster):
    run = await runs.rolling_restart(cluster, hold=0.1)
    assert (run.failed.total(), run.posts_run_twice, run.exit_statuses) == (0, 0, {0})


async def test_a_killed_dispatcher_fails_only_its_own_and_its_tokens_come_back(cluster):
    run = await runs.kill_dispatcher(cluster, hold=0.3)
    assert (run.failed_elsewhere, run.posts_run_twice) == (0, 0)


async def test_a_frozen_worker_gets_no_request_once_its_heartbeats_are_missed(cluster):
    await cluster.switch("round-robin")
    run = await runs.freeze_worker(cluster, hold=0.4)
    await cluster.switch("jiq-borrow")
    assert (run.sent_after_unlinking, run.failed.total()) == (0, 0)


async def test_kills_and_restarts_leave_no_token_or_request_behind(cluster):
    async with runs.load_on(cluster, 0.3) as load:
        for victim in (cluster.dispatchers[1], cluster.workers[1]):
            sent = len(load.entries)
            await until(lambda sent=sent: len(load.entries) > sent + 10, "some requests")
            await victim.stop(signal.SIGKILL)
            victim.start()
            await cluster.until_whole()
    await cluster.until_tokens_equal_slots()

    async def none_is_open():
        states = [await cluster.get(role, "/state") for role in cluster.dispatchers]
        return not any(state["open_requests"] for state in states)

    await until(none_is_open, "every request to end")
    assert runs.account(cluster, load).posts_run_twice == 0


async def test_overload_in_strict_mode_is_shed_and_the_cap_holds(cluster):
    await reload(cluster, cluster.workers, strict=True)
    await reload(cluster, cluster.dispatchers, queue_limit=4)

    async def all_know():
        views = await cluster.views()
        return all(view[name]["strict"] for view in views for name in cluster.slots)

    await until(all_know, "the workers to be strict")
    cluster.apps.most_running = 0
    run = await runs.overload(cluster, duration=1.0, hold=0.1, after=0.1)
    assert (run.statuses, cluster.apps.most_running) == ({200, 503}, SLOTS)
    await reload(cluster, cluster.workers, strict=False)


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
async def test_running_out_of_descriptors_is_survived(cluster):
    dispatcher = cluster.dispatchers[0]
    pid, address = dispatcher.process.pid, dispatcher.options["listen"]
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (64, limits[1]))
    async with AsyncExitStack() as connections:
        for _ in range(80):
            connections.callback((await Connection().open(address)).close)
        await until(lambda: "ulimit" in cluster.log(), "the warning")
    async with AsyncExitStack() as connections:

        async def serves():
            connections.callback((connection := await Connection().open(address)).close)
            return (await connection.ask("GET", "/again"))[1] == b"again"

        await until(serves, "an answer")
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)


async def test_a_backend_that_answers_500_costs_a_few_requests():
    # A new cluster, since a worker is judged against the others' records, which earlier tests mark.
    async with runs.cluster_of(2, 2, worker={"slots": SLOTS}) as cluster:
        await reload(cluster, cluster.dispatchers, eject_time="1h")
        run = await runs.failing_backend(cluster, duration=1.5)
        await cluster.until_tokens_equal_slots()
        assert "Traceback" not in cluster.log()
    # Five in a row at each dispatcher, and those already on their way.
    assert 0 < run.failed.total() <= 2 * (5 + SLOTS) < run.requests / 2
