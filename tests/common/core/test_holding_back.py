"""Priorities and shares hold without --strict, and that costs no request."""

from dataclasses import replace

import pytest

from jiq_common import causes
from jiq_common.core.dispatcher.moves import History, Moves
from jiq_common.core.model.power import PowerSettings
from jiq_common.core.model.prompt import Prompt
from jiq_common.core.model.service_class import ServiceClass
from jiq_common.core.model.settings import DispatcherSettings
from jiq_common.core.queue.limits import HELD_QUEUE_LIMIT
from jiq_common.core.worker.core import MAX_SLOTS
from jiq_common.workload.prompts.chats import make_chats, parse_chats
from jiq_lab import Scenario, simulate
from tests.support import dispatching
from tests.support.core_cluster import CoreCluster

ORDERED = DispatcherSettings(slow_start=0, ordered=True)
URGENT = ServiceClass(priority=10)


def full_cluster(settings=ORDERED, dispatchers=2):
    cluster = CoreCluster(workers=1, dispatchers=dispatchers, slots=2, settings=settings)
    running = [cluster.ask() for _ in range(2)]
    cluster.advance(0.1)
    return cluster, running


def test_a_flood_waits_as_long_as_it_takes_and_an_urgent_request_passes_it():
    cluster, running = full_cluster()
    waiting = [cluster.ask() for _ in range(5)]
    cluster.advance(90)
    assert len(cluster.running) == 2 and not cluster.rejected
    urgent = cluster.ask("d1", service_class=URGENT)
    cluster.advance(0.2)
    cluster.finish(running[0])
    cluster.settle()
    assert urgent.attempt.worker is not None
    assert not any(each.attempt.worker for each in waiting)


def test_with_no_rank_anywhere_a_request_still_goes_to_a_full_worker():
    cluster, _ = full_cluster(DispatcherSettings(slow_start=0))
    cluster.ask()
    cluster.advance(10)
    assert len(cluster.running) == 3


@pytest.mark.parametrize(
    ("options", "running"),
    [
        ({"backend": ["127.0.0.1:1"]}, 5),
        ({"backend": ["127.0.0.1:1"], "slots": 1}, 1),
        ({"backend": ["127.0.0.1:1"], "strict": True}, 1),
        ({}, 1),
    ],
)
def test_ranks_do_not_throttle_an_app_whose_slots_nobody_gave(options, running):
    agent = dispatching.settings("worker", **options).agent
    worker = agent.worker(80, PowerSettings())
    cluster = CoreCluster(workers=1, settings=ORDERED, strict=worker.strict, assumed=worker.assumed)
    for _ in range(5):
        cluster.ask(service_class=URGENT)
    cluster.advance(20)
    assert len(cluster.running) == running


def test_a_full_queue_spills_its_least_urgent_and_refuses_nobody():
    cluster, _ = full_cluster(dispatchers=1)
    waiting = [cluster.submit() for _ in range(HELD_QUEUE_LIMIT)]
    urgent = cluster.ask(service_class=URGENT)
    assert [each for each in [*waiting, urgent] if each.attempt.worker] == [waiting[-1]]
    assert cluster.ask().attempt.worker is not None and not cluster.rejected


@pytest.mark.parametrize("of_route", [False, True])
@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"queue_limit": 0}, causes.QUEUE_FULL), ({"queue_timeout": 2.0}, causes.QUEUE_TIMEOUT)],
)
def test_a_limit_that_the_user_gave_refuses(limits, cause, of_route):
    cluster, _ = full_cluster(ORDERED if of_route else replace(ORDERED, **limits))
    request = cluster.ask(service_class=ServiceClass(**limits if of_route else {}))
    cluster.advance(3)
    assert request.attempt.rejection == cause and len(cluster.running) == 2


def test_a_reload_that_removes_the_ranks_lets_the_waiting_go():
    cluster, _ = full_cluster(dispatchers=1)
    request = cluster.ask()
    cluster.advance(70)
    core = cluster.dispatchers["d0"]
    core.configure(cluster.now, core.policy.spec, replace(ORDERED, ordered=False))
    cluster.advance(10)
    assert request.attempt.worker is not None


def learning_cluster(slots, dispatchers=1):
    cluster = CoreCluster(workers=1, dispatchers=dispatchers, slots=MAX_SLOTS, learns=True)
    cluster.workers["w0"].generations.learner.state(cluster.now, slots)
    cluster.advance(1)
    return cluster


def test_a_burst_waits_for_learned_slots_and_all_of_it_is_served():
    cluster = learning_cluster(4)
    burst = [cluster.ask(generates=True) for _ in range(3000)]
    cluster.advance(65)
    for request in burst:
        assert len(cluster.running) <= 4
        cluster.finish(request)
        cluster.settle()
    assert not cluster.rejected


@pytest.mark.parametrize(("slots", "tenant", "running"), [(16, "", 32), (16, "a", 16), (4, "", 4)])
def test_only_a_large_batch_is_overfilled_and_only_by_prompts_with_no_rank(slots, tenant, running):
    cluster = learning_cluster(slots)
    for block in range(1, 41):
        cluster.ask(generates=True, tenant=tenant, prompt=Prompt([block], [1000]))
    cluster.advance(1)
    assert len(cluster.running) == running and not cluster.rejected


def test_no_prompt_overfills_a_server_past_one_that_waits_at_a_peer():
    cluster = learning_cluster(16, dispatchers=2)
    *running, waiting = [
        cluster.ask("d0", generates=True, prompt=Prompt([block], [1000])) for block in range(1, 34)
    ]
    cluster.finish(running[0])
    cluster.advance(0.01)
    late = cluster.ask("d1", generates=True, prompt=Prompt([99], [1000]))
    assert waiting.attempt.worker is None and late.attempt.worker is None


@pytest.mark.parametrize("no_sidecars", [False, True])
def test_chats_that_wait_for_strict_slots_stay_as_warm_as_behind_one_router(no_sidecars):
    chats = make_chats(parse_chats("rate=200,think=1"), 800, 1)
    cluster = Scenario(trace=chats, workers=3, dispatchers=3, delay=0.0002, warmup_jobs=100)
    router = simulate(replace(cluster, slots=4096, dispatchers=1, policy="longest-prefix"))
    strict = simulate(replace(cluster, slots=64, strict=True, no_sidecars=no_sidecars))
    assert strict.first_token_mean > 1 and not strict.rejected
    assert strict.cached_share >= router.cached_share - 0.01


def test_what_runs_no_model_does_not_wait_behind_generations():
    cluster = learning_cluster(1)
    *_, last = [cluster.ask(generates=True) for _ in range(3)]
    assert cluster.ask().attempt.worker is not None and last.attempt.worker is None


def test_until_slots_are_known_only_a_rank_holds_requests_back():
    cluster = learning_cluster(0)
    assert all(cluster.ask(generates=True).attempt.worker for _ in range(100))
    assert cluster.ask(generates=True, tenant="a").attempt.worker is None


def test_a_call_whose_server_has_died_does_not_wait_for_learned_slots():
    cluster = CoreCluster(workers=2, dispatchers=1, slots=MAX_SLOTS, learns=True)
    for worker in cluster.workers.values():
        worker.generations.learner.state(cluster.now, 1)
    cluster.advance(1)
    moving, staying = [cluster.ask(generates=True) for _ in range(2)]
    core, full = cluster.dispatchers["d0"], staying.attempt.worker
    assert Moves(core.pools, core.retries).after_death(moving, History(), True)
    core.finish(cluster.now, moving, causes.BROKEN, 0.0, False, True)
    *_, last = [cluster.ask(generates=True) for _ in range(2)]
    cluster.advance(10)
    assert moving.attempt.worker is full and last.attempt.worker is None
