"""Budgets and max-slots hold for the cluster as a whole, and outlast its faults."""

from random import Random

import pytest

from jiq_common import causes
from jiq_common.core.budgets.spenders import FORGET_AFTER, PATIENCE
from jiq_common.core.model.tenant import Rate, Tenant
from jiq_common.core.timing import NEVER
from tests.support.core_cluster import CoreCluster
from tests.support.spending_cluster import SpendingCluster

FOR_EVER = 1e12  # as a budget's period, so that nothing refills


def with_requests(dispatchers, size, seconds=FOR_EVER, **options):
    return SpendingCluster(dispatchers, Tenant("a", requests=Rate(size, seconds)), **options)


def spend(cluster, number, requests):
    for _ in range(requests):
        cluster.ask(number, "a")
        cluster.advance(0.005)


@pytest.mark.parametrize("size", [1, 5, 600])
@pytest.mark.parametrize("through", [[0], range(8)], ids=["one", "spread"])
def test_a_burst_gets_exactly_the_budget(size, through):
    cluster = with_requests(8, size, encode=True)
    for number in range(2 * size + 8):
        cluster.ask(through[number % len(through)], "a")
    cluster.advance(0.1)
    assert len(cluster.granted) == size
    assert [reservation.cause for reservation in cluster.refused] == [causes.REQUEST_BUDGET] * (
        size + 8
    )


def test_a_request_far_from_the_end_of_its_budget_waits_for_nobody():
    cluster = with_requests(8, 6000, 60.0)
    cluster.messages = 0
    for number in range(1000):
        assert cluster.ask(number % 8, "a").granted == cluster.now
        cluster.advance(0.001)
    assert cluster.messages < 1200


def test_a_cluster_whose_tenants_have_gone_keeps_no_rows_and_says_nothing():
    cluster = with_requests(3, 10, 60.0)
    spend(cluster, 0, 3)
    cluster.advance(12)
    cluster.messages = 0
    cluster.advance(60)
    assert cluster.messages == 0
    assert [key for kind, key in cluster.cores[1].table.rows_of("d0") if kind == "spent"] == []


@pytest.mark.parametrize("other", [0, 2])
def test_a_client_that_obeys_retry_after_is_served_and_one_that_is_early_is_not(other):
    cluster = with_requests(3, 6, 60.0)
    assert cluster.drain(0, "a") == 6
    wait = cluster.refused[-1].retry_after
    assert 10 < wait <= 10.25
    cluster.advance(wait - 0.3)
    assert cluster.drain(other, "a") == 0
    cluster.advance(0.3)
    assert cluster.drain(other, "a") == 1


def test_a_request_that_one_budget_refuses_costs_nothing_of_the_other():
    cluster = SpendingCluster(
        2, Tenant("a", requests=Rate(10, FOR_EVER), tokens=Rate(1000, FOR_EVER))
    )
    for number in (0, 1, 0):
        cluster.ask(number, "a", 600)
    cluster.advance(0.1)
    assert [reservation.cause for reservation in cluster.refused] == [causes.TOKEN_BUDGET] * 2
    assert cluster.drain(1, "a") == 9


def test_an_estimate_is_settled_by_what_was_used():
    cluster = SpendingCluster(2, Tenant("a", tokens=Rate(1000, FOR_EVER)))
    seen = cluster.cores[1].budgets.limits["a"].tokens
    for estimate, used, left in [(900, 100, 900), (50, 700, 200), (200, 0, 200)]:
        reservation = cluster.ask(0, "a", estimate)
        cluster.advance(0.1)
        cluster.release(reservation, used)
        cluster.advance(0.3)
        assert seen.left(cluster.now) == pytest.approx(left)


def test_a_request_larger_than_the_budget_needs_a_full_one_and_leaves_a_debt():
    cluster = SpendingCluster(1, Tenant("a", tokens=Rate(100, 60.0)))
    cluster.advance(1)
    cluster.release(cluster.ask(0, "a", 300), 300)
    assert cluster.ask(0, "a", 10).retry_after == pytest.approx(126)


@pytest.mark.parametrize("through", [[0], [3], range(8)], ids=["one", "the killed", "spread"])
def test_budgets_hold_through_eight_dispatchers_of_which_one_is_killed(through):
    cluster = SpendingCluster(
        8, Tenant("a", requests=Rate(400, 20.0)), Tenant("b", tokens=Rate(100_000, 20.0))
    )
    rng, used, start = Random(1), [], cluster.now

    def serve(reservation):
        if reservation.limits.tokens is not None:
            used.append(tokens := rng.choice([100, 100, 1500]))
            cluster.at(cluster.now + tokens / 5000, lambda: cluster.release(reservation, tokens))

    cluster.on_grant = serve
    for step in range(1000):
        if step == 500:
            cluster.kill(3)
        number = rng.choice([each for each in through if each in cluster.cores] or [5])
        cluster.ask(number, "a")
        if step % 2:
            cluster.ask(number, "b", 800)
        cluster.advance(0.01)
    buckets = 1 + (cluster.now - start) / 20
    assert 0.98 * 400 * buckets <= len(cluster.granted) - len(used) <= 400 * buckets
    assert sum(used) == pytest.approx(100_000 * buckets, rel=0.05)


def test_a_rolling_restart_loses_nothing_and_gives_nothing():
    cluster = with_requests(3, 1000)
    for number in [0, 1, 2] * 2:
        spend(cluster, number, 7)
        cluster.kill(number, gracefully=True)
        cluster.start(number)
        cluster.ask(number, "a")  # before it has any link
        cluster.advance(0.2)
        cluster.heal()
        cluster.advance(0.1)
    assert len(cluster.granted) == 48
    assert cluster.drain(1, "a") == 1000 - 48


def test_a_death_costs_a_hundredth_of_a_budget_at_most():
    cluster = with_requests(2, 1000)
    spend(cluster, 0, 301)
    cluster.kill(0)
    assert 699 - 10 <= cluster.drain(1, "a") <= 699


@pytest.mark.parametrize("side", [[0], [0, 1], [0, 1, 2]])
def test_each_side_of_a_partition_has_its_part_of_the_refill(side):
    cluster = with_requests(4, 120, 10.0)
    cluster.drain(0, "a")
    cluster.partition(side)
    here = there = 0
    for _ in range(20):
        cluster.advance(1)
        here, there = here + cluster.drain(0, "a"), there + cluster.drain(3, "a")
    refill = 12 * (cluster.now - 0.1)
    assert 120 + here + there <= 120 + refill
    assert here == pytest.approx(refill * len(side) / 4, rel=0.08)
    assert there == pytest.approx(refill * (4 - len(side)) / 4, rel=0.08)


def test_a_silent_peer_delays_one_request_and_keeps_its_half_until_it_speaks():
    cluster = with_requests(2, 20)
    cluster.pause(1)
    asked, reservation = cluster.now, cluster.ask(0, "a")
    cluster.advance(1)
    assert reservation.granted == pytest.approx(asked + PATIENCE)
    assert cluster.drain(0, "a") == 9
    cluster.resume(1)
    cluster.advance(0.1)
    assert cluster.drain(0, "a") == 10


def test_a_dispatcher_that_was_stopped_itself_takes_nobody_for_silent():
    cluster = with_requests(2, 20)
    cluster.ask(0, "a")
    core = cluster.cores[0]
    cluster.now += 2
    core.wake(cluster.now)  # before it has read anything
    assert core.budgets.spenders.side == 2


def test_what_a_partition_left_unspent_is_there_afterwards():
    cluster = with_requests(4, 400)
    cluster.partition([0])
    assert 95 <= (spent := cluster.drain(0, "a")) <= 100
    spend(cluster, 1, 50)
    cluster.heal()
    cluster.advance(0.1)
    assert cluster.drain(2, "a") == 400 - 50 - spent


def test_a_dispatcher_that_has_not_noticed_a_cut_gains_nothing_by_it():
    cluster = with_requests(3, 90)
    cluster.stall([2])
    assert cluster.drain(2, "a") == 30
    spend(cluster, 0, 30)
    cluster.advance(1)
    assert cluster.drain(1, "a") == 30


@pytest.mark.parametrize("first", [0, 1])
def test_after_a_cut_nothing_is_charged_twice_whichever_link_returns_first(first):
    cluster = with_requests(3, 90)
    cluster.partition([2])
    assert cluster.drain(2, "a") == 30
    spend(cluster, 0, 10)
    for other in (first, 1 - first):
        cluster.advance(0.3)
        cluster.link(other, 2)
    cluster.advance(0.3)
    assert cluster.drain(2, "a") == 50


def test_two_that_cannot_reach_each_other_are_held_back_by_a_third():
    cluster = with_requests(3, 90)
    cluster.cut(0, 1)
    for _ in range(90):
        spend(cluster, 0, 1)
        spend(cluster, 1, 1)
    assert 55 <= len(cluster.granted) <= 90


def test_a_peer_that_never_returns_is_forgotten_in_the_end():
    cluster = with_requests(2, 10, 10.0)
    cluster.partition([0])
    del cluster.cores[1]
    assert cluster.drain(0, "a") == 5
    cluster.now += FORGET_AFTER
    cluster.cores[0].beat(cluster.now)
    cluster.now += 10
    assert cluster.cores[0].budgets.limits["a"].requests.left(cluster.now) == 10


def test_a_listed_peer_that_was_never_met_keeps_its_part():
    cluster = with_requests(1, 10)
    cluster.cores[0].budgets.expect(cluster.now, 1)
    assert cluster.drain(0, "a") == 5


def test_a_reload_keeps_what_was_spent_and_reaches_the_dispatchers_in_any_order():
    cluster = SpendingCluster(2, Tenant("a"))
    cluster.advance(1)
    for size, number, granted in [(10, 0, 10), (15, 1, 5), (18, 0, 3)]:
        tenants = {"a": Tenant("a", requests=Rate(size, FOR_EVER))}
        cluster.cores[number].set_tenants(cluster.now, tenants)
        assert cluster.drain(number, "a") == granted
        cluster.advance(0.5)


def with_slots(dispatchers, size):
    return SpendingCluster(dispatchers, Tenant("a", max_slots=size))


@pytest.mark.parametrize("size", [1, 3, 40])
def test_max_slots_are_all_used_and_never_exceeded(size):
    cluster, rng = with_slots(4, size), Random(size)
    running, peaks = set(), []

    def end(reservation):
        running.remove(reservation)
        cluster.release(reservation)

    def serve(reservation):
        running.add(reservation)
        peaks.append(len(running))
        cluster.at(cluster.now + rng.uniform(0.1, 0.3), lambda: end(reservation))

    cluster.on_grant = serve
    for number in range(12 * size):
        cluster.ask(number % 4, "a")
    cluster.advance(3.2)
    assert (max(peaks), len(peaks), running) == (size, 12 * size, set())


def test_dispatchers_take_turns_at_a_tenants_slots():
    cluster = with_slots(3, 1)
    cluster.on_grant = lambda reservation: cluster.at(
        cluster.now + 0.1, lambda: cluster.release(reservation)
    )
    for number in [0] * 20 + [1, 2]:
        cluster.ask(number, "a")
    cluster.advance(0.45)
    assert {reservation.context.name for _, reservation in cluster.granted} == {"d0", "d1", "d2"}


def test_the_wait_for_one_of_max_slots_is_limited_in_length_and_in_time():
    cluster = with_slots(2, 1)
    cluster.ask(1, "a")
    cluster.advance(0.1)
    late, left, turned_away = (cluster.ask(0, "a", timeout=5, queue_limit=2) for _ in range(3))
    assert turned_away.cause == causes.MAX_SLOTS
    cluster.release(left)
    cluster.advance(5.1)
    assert (late.cause, left.cause, left.granted) == (causes.MAX_SLOTS, "", NEVER)


def test_a_flood_that_times_out_is_not_scanned_once_for_each_request():
    cluster = with_slots(1, 1)
    _, *flood = [cluster.ask(0, "a", timeout=1 + number / 1000) for number in range(500)]
    budgets, scans = cluster.cores[0].budgets, 0
    while budgets.deadline < NEVER:
        now, scans = budgets.deadline, scans + 1
        budgets.wake(now)
    assert all(each.cause == causes.MAX_SLOTS for each in flood)
    assert scans < 30 and now < cluster.now + 1.52


def test_the_slots_of_a_dead_dispatcher_are_free_again():
    cluster = with_slots(3, 2)
    cluster.ask(0, "a"), cluster.ask(0, "a")
    cluster.advance(0.1)
    cluster.ask(1, "a"), cluster.ask(1, "a")
    cluster.advance(1)
    assert len(cluster.granted) == 2
    cluster.kill(0)
    cluster.advance(0.1)
    assert len(cluster.granted) == 4


def test_lifting_max_slots_lets_those_that_wait_go():
    cluster = with_slots(2, 1)
    reservations = [cluster.ask(0, "a") for _ in range(3)]
    cluster.advance(0.1)
    cluster.cores[0].set_tenants(cluster.now, {"a": Tenant("a")})
    cluster.advance(0.5)
    assert all(reservation.granted != NEVER for reservation in reservations)
    for reservation in reservations:
        cluster.release(reservation)
    cluster.advance(0.5)
    assert cluster.cores[1].budgets.limits["a"].slots.held() == 0


def test_among_unequal_weights_a_long_request_on_an_idle_pool_leaves_no_lasting_debt():
    cluster = CoreCluster(workers=4, dispatchers=1, strict=True)
    cluster.dispatchers["d0"].set_tenants(0.0, {"heavy": Tenant("heavy", weight=1.5)})
    cluster.ask(tenant="light")  # it never ends
    cluster.now += 3600
    for _ in range(200):
        cluster.ask(tenant="heavy")
    second = cluster.ask(tenant="light")
    for _ in range(100):
        cluster.now += 0.3
        cluster.finish(cluster.running[1][2])
        cluster.settle()
    assert second.attempt.worker is not None


def test_among_unequal_weights_a_newcomer_starts_level_with_those_that_are_being_served():
    cluster = CoreCluster(workers=4, dispatchers=1, strict=True)
    cluster.dispatchers["d0"].set_tenants(0.0, {"heavy": Tenant("heavy", weight=4.0)})

    def turn():
        cluster.now += 0.25
        cluster.finish(cluster.running[0][2])
        cluster.settle()

    for tenant in ["steady"] + ["greedy"] * 3:
        cluster.ask(tenant=tenant)
    for _ in range(40):  # nobody waits, and one gets far ahead
        tenant = cluster.running[0][2].tenant
        cluster.ask(tenant=tenant)
        turn()
    for _ in range(50):
        cluster.ask(tenant="steady")
    for _ in range(6):
        turn()
    newcomer = cluster.ask(tenant="heavy")
    turn()
    assert newcomer.attempt.worker is not None
