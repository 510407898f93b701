"""Dispatchers that share plain backends."""

from dataclasses import replace

import pytest

from jiq_common.causes import QUEUE_TIMEOUT, UNREACHABLE
from jiq_common.core.messages import LENT, Loan
from jiq_common.core.model.service_class import ServiceClass
from jiq_common.core.slots.quorum import INFORMED, LEASE
from tests.support.shared_cluster import SharedCluster


def test_without_slots_requests_spread_by_the_load_of_all():
    cluster = SharedCluster(backends=3, slots=0, strict=False)
    for number in range(12):
        cluster.ask(f"d{number % 3}")
        cluster.advance(0.002)  # a change in a larger count may wait that long
        assert max(cluster.loads().values()) == number // 3 + 1


@pytest.mark.parametrize("strict", [True, False])
def test_a_freed_slot_goes_to_a_request_that_waits_at_a_peer(strict):
    cluster = SharedCluster(backends=1, strict=strict)
    first, second = cluster.ask("d0"), cluster.ask("d1")
    assert not cluster.is_running(second)
    cluster.finish(first)
    cluster.settle()
    assert cluster.is_running(second)


@pytest.mark.parametrize("dispatchers", [2, 3, 4])
def test_of_simultaneous_claims_on_the_last_slot_exactly_one_wins(dispatchers):
    cluster = SharedCluster(dispatchers, backends=1)
    for name in cluster.names:
        cluster.submit(name)
    for _ in cluster.names:
        cluster.settle()
        [(_, request)] = cluster.running
        cluster.finish(request)


def test_a_paused_peer_delays_nobody_and_keeps_its_slot():
    cluster = SharedCluster()
    held = cluster.ask("d2")
    cluster.paused.add("d2")
    assert cluster.is_running(cluster.ask("d0"))
    late = cluster.ask("d1")
    cluster.advance(LEASE - 5)
    assert not cluster.is_running(late)
    cluster.heal()
    cluster.advance(1)
    assert cluster.is_running(held)


def test_a_dead_peers_slots_come_back_within_four_seconds_even_with_no_majority():
    cluster = SharedCluster()
    cluster.ask("d1"), cluster.ask("d2")
    waiting = [cluster.ask("d0"), cluster.ask("d0")]
    cluster.kill("d1"), cluster.kill("d2")
    cluster.advance(2)
    assert cluster.running == []  # the backends may still be at work on the dead peers' requests
    cluster.advance(2)
    assert all(map(cluster.is_running, waiting))


def test_the_minority_cuts_its_requests_before_the_majority_takes_their_slots():
    cluster = SharedCluster(backends=1, queue_timeout=2 * LEASE)
    stranded = cluster.ask("d2")
    cluster.isolate("d2")
    heir, hopeless = cluster.ask("d0"), cluster.ask("d2")
    cluster.advance(LEASE - 1)
    assert cluster.cut_short == [stranded] and cluster.running == []
    cluster.advance(2)
    assert cluster.is_running(heir)
    cluster.advance(LEASE)
    assert hopeless.attempt.rejection == QUEUE_TIMEOUT


def test_a_restarted_voter_does_not_help_to_give_away_a_slot_that_it_has_forgotten():
    cluster = SharedCluster(backends=1)
    cluster.isolate("d2")
    first = cluster.ask("d0")
    cluster.kill("d1")
    cluster.start("d1")
    cluster.connect("d1", "d2")
    second = cluster.ask("d2")
    cluster.advance(LEASE - 4)
    assert cluster.is_running(first) and not cluster.is_running(second)


def test_two_that_cannot_hear_each_other_both_serve_through_a_third():
    cluster = SharedCluster()
    cluster.cut("d0", "d1")
    requests = [cluster.ask(name) for name in ("d0", "d1", "d1")]
    cluster.advance(10)
    assert cluster.loads() == {"b0": 1, "b1": 1} and cluster.is_running(requests[0])


def test_a_dispatcher_whose_peers_have_not_answered_does_not_act_alone():
    cluster = SharedCluster()
    cluster.kill("d0")
    cluster.start("d0")
    request = cluster.ask("d0")
    cluster.advance(2 * LEASE)
    assert not cluster.is_running(request)
    cluster.heal()
    cluster.settle()
    assert cluster.is_running(request)


def test_dispatchers_with_different_slots_stay_within_the_larger_and_say_so():
    cluster = SharedCluster(backends=1, slots=2)
    cluster.kill("d2")
    cluster.start("d2", {"b0": 3, "extra": 1})
    cluster.heal()
    for name in cluster.names * 4:
        cluster.submit(name)
    cluster.advance(1)
    assert cluster.loads() == {"b0": 3, "extra": 1}
    assert [core.backends.disagreeing_peers() for core in cluster.cores.values()] == [
        ["d2"],
        ["d2"],
        ["d0", "d1"],
    ]


def test_a_backend_that_is_removed_and_added_again_keeps_its_cap():
    cluster = SharedCluster(backends=1)
    first = cluster.ask("d0")
    cluster.cores["d0"].backends.add(cluster.now, "b0", "http://b0", [], 1)
    second = cluster.ask("d0")
    assert not cluster.is_running(second) and not second.attempt.rejection
    cluster.finish(first)
    cluster.settle()
    assert cluster.is_running(second)


def test_a_drain_reaches_every_dispatcher_and_one_that_starts_later():
    cluster = SharedCluster(slots=0, strict=False)
    cluster.kill("d2")
    cluster.cores["d0"].drain(0.0, "b0", True)
    cluster.settle()
    cluster.start("d2")
    cluster.heal()
    cluster.settle()
    assert {cluster.ask(name).attempt.worker.name for name in cluster.names * 2} == {"b1"}
    cluster.cores["d2"].drain(0.0, "b0", False)
    cluster.settle()
    assert {cluster.ask(name).attempt.worker.name for name in cluster.names} == {"b0"}


@pytest.mark.parametrize("seed", range(8))
def test_simultaneous_requests_take_different_ones_of_the_few_idle_backends(seed):
    cluster = SharedCluster(backends=8, slots=0, strict=False, seed=seed)
    for _ in range(5):
        cluster.ask()
    for name in cluster.names:
        cluster.submit(name)
    assert set(cluster.loads().values()) == {1}


def test_peers_that_died_and_left_the_list_cost_the_others_no_request():
    cluster = SharedCluster()
    long = cluster.ask("d0")
    cluster.kill("d1"), cluster.kill("d2")
    cluster.advance(0.5)
    cluster.names = ["d0"]  # nobody dials them now, so no further proof comes
    cluster.cores["d0"].backends.expect_peers(cluster.now, cluster.names)
    cluster.advance(2 * LEASE)
    assert cluster.is_running(long)


@pytest.mark.parametrize("seed", range(8))
def test_requests_from_before_a_reload_made_it_strict_count_toward_the_cap(seed):
    cluster = SharedCluster(backends=1, slots=3, strict=False, seed=seed)
    earlier = [cluster.ask("d0"), cluster.ask("d1")]
    for core in cluster.cores.values():
        core.configure(cluster.now, "jiq-borrow", replace(cluster.settings, strict=True))
    for name in cluster.names:
        cluster.submit(name)
    cluster.settle()
    assert cluster.loads() == {"b0": 3}
    for request in earlier:
        cluster.finish(request)
    cluster.settle()
    assert cluster.loads() == {"b0": 3} and not cluster.rejected


def test_an_attempt_that_ends_as_its_lease_lapses_is_not_cut_as_well():
    cluster = SharedCluster()
    request, core = cluster.ask("d0"), cluster.cores["d0"]
    assert core.finish(cluster.now + LEASE, request, UNREACHABLE)
    assert core.revoked == []  # or the driver would cut its next attempt


def test_a_slot_that_is_lent_to_a_peer_without_that_backend_comes_straight_back():
    cluster = SharedCluster(2)
    cluster.cores["d1"].backends.remove("b0")
    cluster.ask("d1")
    first, _ = cluster.ask("d0"), cluster.ask("d1")
    cluster.advance(1)
    second = cluster.ask("d0")
    cluster.finish(first)
    cluster.settle()
    assert cluster.is_running(second)


def test_votes_that_lay_unread_through_a_pause_grant_nothing():
    cluster = SharedCluster(backends=1)
    late = cluster.submit("d0")
    cluster.paused.add("d0")
    cluster.advance(LEASE + 1)
    cluster.paused.clear()
    while cluster.wires["d1", "d0"]:
        cluster.deliver(("d1", "d0"))
        assert not cluster.is_running(late) and not cluster.cut_short


def test_peers_that_were_never_linked_are_not_taken_for_dead():
    cluster = SharedCluster()
    for name in cluster.names:
        cluster.kill(name)
    cluster.start("d0")
    request = cluster.ask("d0")
    cluster.advance(2 * LEASE)
    assert not cluster.is_running(request)
    assert not cluster.cores["d0"].slots.can_acquire(cluster.now)


def test_a_clean_restart_beside_a_silent_peer_stops_the_service_for_seconds():
    cluster = SharedCluster(backends=1, slots=2)
    cluster.told_of_deaths = False
    cluster.advance(5)
    cluster.cut("d0", "d2")
    hidden = cluster.ask("d2")  # only d1 knows of it
    cluster.isolate("d2")
    cluster.stop("d1")
    cluster.start("d1")
    cluster.connect("d0", "d1")
    requests = [cluster.ask(name) for name in ("d0", "d1")]
    assert not any(cluster.cores[name].slots.can_acquire(cluster.now) for name in ("d0", "d1"))
    cluster.advance(5)
    assert cluster.is_running(hidden) and sum(map(cluster.is_running, requests)) == 1
    assert all(cluster.cores[name].slots.can_acquire(cluster.now) for name in ("d0", "d1"))


def two_of_five():
    cluster = SharedCluster(5, backends=1, slots=2, queue_timeout=1e6)
    cluster.told_of_deaths = False
    long = cluster.ask("d0")
    for name in ("d2", "d3", "d4"):
        cluster.stop(name)
    cluster.advance(4 * LEASE)
    return cluster, long


def test_two_of_five_serve_on_when_the_others_have_said_goodbye():
    cluster, long = two_of_five()
    request = cluster.ask("d1")
    assert cluster.is_running(long) and cluster.is_running(request)
    cluster.finish(request)
    cluster.stop("d1")
    cluster.start("d1")
    cluster.connect("d0", "d1")
    cluster.advance(2 * LEASE)
    assert cluster.is_running(long) and cluster.is_running(cluster.ask("d1"))


@pytest.mark.parametrize("in_touch_with", [None, "d1"])
def test_those_that_said_goodbye_cannot_form_a_majority_unseen(in_touch_with):
    cluster, long = two_of_five()
    returned = ["d2", "d3", "d4"]
    for name in returned:
        cluster.start(name)
        for other in [*returned, in_touch_with]:
            cluster.connect(name, other)

    def the_cap_holds():
        assert cluster.loads()["b0"] <= 2

    for _ in range(4):
        for name in cluster.names:
            cluster.ask(name)
        cluster.advance(LEASE / 2, watch=the_cap_holds)
    assert cluster.is_running(long) or in_touch_with


@pytest.mark.parametrize("witness_leaves", [False, True])
def test_a_minority_starts_nothing_once_one_of_it_has_let_another_back_in(witness_leaves):
    cluster, _ = two_of_five()
    cluster.start("d2")
    cluster.connect("d1", "d2")
    cluster.settle()
    if witness_leaves:
        cluster.stop("d1")
    assert not cluster.is_running(cluster.ask("d0"))


def test_a_pause_of_ten_seconds_cuts_no_request():
    for phase in (0.1, 0.6, 1.1, 1.4):
        cluster = SharedCluster()
        request = cluster.ask("d0")
        cluster.advance(20 + phase)
        cluster.paused.add("d0")
        cluster.isolate("d0")
        cluster.advance(10)
        cluster.paused.clear()
        cluster.advance(0.5)  # until it is dialed again
        cluster.heal()
        cluster.advance(LEASE)
        assert cluster.is_running(request)


@pytest.mark.parametrize("strict", [True, False])
def test_an_idle_cluster_sends_nothing(strict):
    cluster = SharedCluster(strict=strict)
    cluster.finish(cluster.ask())
    cluster.advance(2)
    cluster.advance(60, settle=False)
    assert not cluster.busy_wires()


def relist(cluster, names, *at):
    cluster.names = names
    for name in at or cluster.cores:
        cluster.cores[name].backends.expect_peers(cluster.now, names)
    cluster.settle()


def serves_at_once(cluster, name):
    request = cluster.ask(name)
    served = cluster.is_running(request)
    cluster.finish(request) if served else cluster.cancel(name, request)
    cluster.settle()
    assert cluster.cores[name].slots.can_acquire(cluster.now) == served
    return served


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 4), (3, 8)])
def test_peers_that_are_listed_before_they_run_stop_nobody(before, after):
    cluster = SharedCluster(before)
    cluster.told_of_deaths = False
    long = cluster.ask("d0")
    relist(cluster, [f"d{number}" for number in range(after)])
    for name in cluster.names[before:]:
        cluster.advance(2 * LEASE)
        assert serves_at_once(cluster, "d0")
        cluster.start(name)
        cluster.heal()
        cluster.settle()
        assert serves_at_once(cluster, "d0")
    assert cluster.is_running(long) and all(serves_at_once(cluster, n) for n in cluster.names)


@pytest.mark.parametrize("in_touch_with", [None, "d1"])
def test_peers_that_were_listed_later_cannot_form_a_majority_unseen(in_touch_with):
    cluster = SharedCluster(2, backends=1, queue_timeout=1e6)
    cluster.told_of_deaths = False
    relist(cluster, [f"d{number}" for number in range(5)])
    cluster.ask("d0")
    for name in cluster.names[2:]:
        cluster.start(name)
        for other in [*cluster.names[2:], in_touch_with]:
            cluster.connect(name, other)
    cluster.settle()
    cluster.isolate("d1")
    cluster.connect("d0", "d1")
    cluster.ask("d2")
    for _ in range(8 * int(LEASE)):
        cluster.advance(0.5)
        assert len(cluster.running) == 1 or (in_touch_with and not cluster.running)


def test_one_that_comes_back_does_not_stop_those_that_stayed():
    cluster, long = two_of_five()
    cluster.start("d2")
    cluster.heal()
    cluster.settle()
    assert serves_at_once(cluster, "d0")
    cluster.advance(2 * LEASE)
    assert cluster.is_running(long) and serves_at_once(cluster, "d2")


def test_those_that_stayed_need_not_drop_the_others_from_their_lists_at_one_time():
    cluster, long = two_of_five()
    relist(cluster, ["d0", "d1"], "d1")
    cluster.advance(2 * LEASE)
    assert cluster.is_running(long) and serves_at_once(cluster, "d0")


def test_a_goodbye_from_one_that_let_a_stranger_in_leaves_nobody_to_serve_alone():
    cluster = SharedCluster(2, backends=1, queue_timeout=1e6)
    cluster.told_of_deaths = False
    cluster.ask("d0")
    relist(cluster, ["d0", "d1", "d2"], "d1")
    cluster.start("d2")
    cluster.connect("d1", "d2")
    cluster.settle()
    cluster.stop("d1")
    cluster.start("d1")
    cluster.connect("d1", "d2")
    cluster.ask("d2")
    for _ in range(8 * int(LEASE)):
        cluster.advance(0.5)
        assert len(cluster.running) <= 1


def test_one_that_gets_no_slot_for_a_goodbye_that_its_peer_missed_knows_it():
    cluster = SharedCluster(4)
    cluster.told_of_deaths = False
    cluster.cut("d1", "d3")
    cluster.stop("d2"), cluster.stop("d3")
    cluster.settle()
    assert not serves_at_once(cluster, "d0")


@pytest.mark.parametrize("first_is_killed", [False, True])
def test_pods_that_replace_each_other_under_new_names_go_on_serving(first_is_killed):
    cluster = SharedCluster(backends=1, slots=2)
    cluster.told_of_deaths = False

    def all_serve():
        cluster.advance(1)
        informed = [n for n, c in cluster.cores.items() if c.backends.quorum.standing == INFORMED]
        assert len(informed) >= 2 and all(serves_at_once(cluster, name) for name in informed)

    if first_is_killed:
        cluster.kill("d0")
        all_serve()
        relist(cluster, ["d1", "d2", "d3"])  # now two of four, until the new one has started
        cluster.start("d3")
        cluster.heal()
        all_serve()
    for number in range(4, 10):
        oldest, *rest = cluster.names
        relist(cluster, [oldest, *rest, f"d{number}"])
        all_serve()
        cluster.start(f"d{number}")
        cluster.heal()
        all_serve()
        cluster.advance(5)  # its preStop pause
        cluster.stop(oldest)
        all_serve()
        relist(cluster, cluster.names[1:])


def held_back_at_four_dispatchers():
    """One request runs at d0, one waits at each of the others, and d0 then dies with its slot."""
    cluster = SharedCluster(dispatchers=5, backends=1, strict=False, ordered=True)
    cluster.ask("d0")
    for name in cluster.names[1:]:
        cluster.ask(name)
    assert len(cluster.running) == 1
    cluster.kill("d0")
    return cluster


def test_a_slot_that_nobody_has_lent_is_taken_by_one_of_those_who_hold_work_back():
    cluster = held_back_at_four_dispatchers()
    for core in cluster.cores.values():
        core.backends.peer_died(cluster.now, "d0")
    cluster.advance(8)
    assert [name for name, _ in cluster.running] == ["d4"]


def test_it_is_taken_by_the_next_if_the_first_is_paused():
    cluster = held_back_at_four_dispatchers()
    cluster.paused.add("d4")
    cluster.advance(8)
    assert [name for name, _ in cluster.running] == ["d3"]


def lent_to_d1_while_d2_hears_only_the_lender():
    cluster = SharedCluster(dispatchers=3, backends=1, strict=False, ordered=True)
    first = cluster.ask("d0")
    cluster.ask("d1")
    cluster.advance(0.2)
    cluster.ask("d2")
    cluster.finish(first)
    hear_all_but(cluster, ("d1", "d2"))
    assert cluster.cores["d2"].workers["b0"].others == 0
    return cluster


def hear_all_but(cluster, late):
    """The loan is taken, and then the lender's count of it ends."""
    for _ in range(2):
        cluster.advance(0.005, settle=False)
        while wires := [wire for wire in cluster.busy_wires() if wire != late]:
            cluster.deliver(wires[0])


def test_a_slot_that_changes_hands_is_not_taken_for_free_by_one_who_hears_the_lender_first():
    cluster = lent_to_d1_while_d2_hears_only_the_lender()
    cluster.settle()
    cluster.advance(1)
    assert [name for name, _ in cluster.running] == ["d1"]


def test_the_wait_for_a_free_slot_starts_anew_once_it_has_been_taken():
    cluster = lent_to_d1_while_d2_hears_only_the_lender()
    cluster.ask("d0", service_class=ServiceClass(priority=1))
    cluster.advance(0.1)
    cluster.finish(cluster.running[0][1])
    hear_all_but(cluster, ("d0", "d2"))
    assert cluster.cores["d2"].workers["b0"].others == 0
    cluster.advance(0.01, settle=False)
    assert [name for name, _ in cluster.running] == ["d0"]


@pytest.mark.parametrize("strict", [False, True])
def test_a_slot_is_not_lent_again_to_those_who_have_returned_it(strict):
    cluster = SharedCluster(dispatchers=4, strict=strict, ordered=True)
    first, _ = cluster.ask("d0"), cluster.ask("d0")
    for name in ["d1", "d2"]:
        cluster.cores[name].backends.set_health(cluster.now, first.attempt.worker.name, False)
        for _ in range(50):
            cluster.ask(name, service_class=ServiceClass(priority=1))
    last = cluster.ask("d3")
    cluster.advance(0.1)
    cluster.finish(first)
    borrowers = []
    while wires := cluster.busy_wires():
        message = cluster.wires[wires[0]][0]
        if isinstance(message, Loan) and message.stage == LENT:
            borrowers.append(wires[0][1])
        cluster.deliver(wires[0])
    cluster.settle()
    assert sorted(borrowers) == ["d1", "d2", "d3"] and cluster.is_running(last)
