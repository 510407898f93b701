"""The learner before one modelled server, and in simulated clusters."""

from heapq import heappop, heappush
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.core.capacity.gauges import Reading
from jiq_common.core.capacity.learner import FIRST_LIMIT, MAX_SLOTS, UNANSWERED, SlotLearner
from jiq_common.core.messages import Slots
from jiq_common.core.model.prompt import Prompt
from jiq_common.core.model.settings import DispatcherSettings
from jiq_common.core.timing import BEAT
from jiq_common.core.worker.inference.server import Generation, InferenceServer
from jiq_common.core.worker.inference.settings import InferenceSettings
from jiq_common.workload.prompts.turns import Turns
from tests.support import flood
from tests.support.core_cluster import CoreCluster

EVIDENCE = ["gauges", "first tokens", "whole answers"]


class Bench:
    """Requests come at `rate`, and are let in up to the learner's limit."""

    def __init__(self, evidence, rate=200.0, **server):
        self.server = InferenceServer(InferenceSettings(cache_blocks=0, **server))
        self.learner = SlotLearner()
        self.evidence, self.rate, self.rng = evidence, rate, Random(1)
        self.prompt = lambda: self.rng.randint(100, 1500)
        self.answer = lambda: self.rng.randint(50, 150)
        self.outside = 0  # requests that others keep at the server
        self.now = self._arrival = self._beat = 0.0
        self._waiting = self._load = self._others = 0

    def run(self, seconds):
        """It returns the slots that the learner had for most of the last ten seconds."""
        end, seen = self.now + seconds, []
        while self.now < end:
            self.now = min(self._arrival, self._beat, self.server.deadline)
            self._take_answers()
            if self.now == self._arrival:
                self._waiting += 1
                self._arrival += self.rng.expovariate(self.rate)
            if self.now == self._beat:
                self._beat += BEAT
                if self.evidence == "gauges":
                    self.learner.read(self.now, self.server.gauges(), self._load)
                self.learner.beat(self.now, self._load)
                seen.append(self.learner.slots)
            while self._others < self.outside:
                self._others += 1
                self._add(None)
            while self._waiting and self._load < self.learner.limit:
                self._add(self.learner.arrive(self.now, self._load))
                self._waiting, self._load = self._waiting - 1, self._load + 1
        return max(seen[-20:], key=seen[-20:].count)

    def _add(self, visit):
        prompt = Prompt([self.rng.getrandbits(50)], [self.prompt()])
        self.server.add(self.now, Generation(prompt, self.answer(), visit))

    def _take_answers(self):
        self.server.advance(self.now)
        for each in self.server.started:
            if each.context is not None and self.evidence == "first tokens":
                self.learner.first_token(self.now, each.context)
        for each in self.server.finished:
            if each.context is None:
                self._others -= 1
            else:
                self._load -= 1
                self.learner.leave(self.now, self._load, each.context, each.tokens)
        self.server.started.clear()
        self.server.finished.clear()


@pytest.mark.parametrize("evidence", EVIDENCE)
@pytest.mark.parametrize("running", [1, 4, 16])
def test_it_finds_the_slots_and_follows_them_up_and_down(evidence, running):
    bench = Bench(evidence, max_running=running)
    assert bench.run(20) == running
    for changed in (2 * running, running):
        bench.server.max_running = changed
        assert bench.run(45) == changed


def test_whole_answers_of_one_length_show_the_slots_too():
    bench = Bench("whole answers", rate=80, max_running=64)
    bench.prompt, bench.answer = lambda: 200, lambda: 100
    assert bench.run(15) == 64


@pytest.mark.parametrize("evidence", EVIDENCE)
def test_long_prompts_are_not_taken_for_a_queue(evidence):
    bench = Bench(evidence, rate=8, max_running=256)
    bench.prompt = lambda: 100_000 if bench.rng.random() < 0.02 else 500  # 1.8 s to read
    bench.run(120)
    assert bench.learner.slots == 0 and bench.learner.limit >= FIRST_LIMIT


@pytest.mark.parametrize("seed", [2, 6])
def test_whole_answers_that_a_huge_prompt_holds_up_together_are_no_queue(seed):
    bench = Bench("whole answers", rate=8, max_running=256)
    bench.rng, bench.prompt = Random(seed), lambda: 100_000 if bench.rng.random() < 0.02 else 500
    assert bench.run(120) == 0


def test_a_server_that_only_reads_long_prompts_is_not_taken_to_have_one_slot():
    bench = Bench("gauges", rate=20, max_running=64)
    bench.prompt, bench.answer = lambda: bench.rng.randint(3000, 9000), lambda: 1
    assert bench.run(8) == 0


def slow_bench(evidence, rate, running, seed):
    """An answer takes 8 s or more, as it does with a large model."""
    times = {"step_time": 0.02, "prefill_time": 0.0001, "step_tokens": 2048}
    bench = Bench(evidence, rate, max_running=running, **times)
    bench.rng, bench.answer = Random(seed), lambda: bench.rng.randint(100, 700)
    return bench


@pytest.mark.parametrize("seed", [2, 3])
def test_a_count_that_stands_still_by_chance_among_long_prompts_is_no_limit(seed):
    bench = slow_bench("gauges", 0.3, 256, seed)
    bench.prompt = lambda: bench.rng.randint(5000, 40_000)
    assert bench.run(900) == 0


def test_a_probe_goes_on_while_its_requests_do_not_wait():
    bench = slow_bench("first tokens", 15, 4, 1)
    bench.learner = SlotLearner(1)
    assert bench.run(40) == 4


@pytest.mark.parametrize("evidence", EVIDENCE)
def test_a_new_number_that_is_too_low_is_soon_outgrown_though_answers_are_slow(evidence):
    bench = slow_bench(evidence, 15, 4, 1)
    bench.learner.state(0.0, 1)
    bench.learner.state(0.0, 0)
    assert bench.run(100) == 4


@pytest.mark.parametrize("evidence", EVIDENCE)
def test_the_first_limit_gives_way_to_a_larger_server(evidence):
    assert Bench(evidence, max_running=200).run(50) == pytest.approx(200, abs=6)


@pytest.mark.parametrize("evidence", EVIDENCE[:2])
def test_longer_prompts_fill_the_memory_and_shorter_ones_free_it(evidence):
    bench = Bench(evidence, max_running=32, memory_tokens=40_000)
    bench.prompt = lambda: 200
    assert bench.run(15) == 32
    bench.prompt = lambda: 3850
    assert bench.run(30) == 10
    bench.prompt = lambda: 200
    assert bench.run(30) == 32


def test_traffic_that_bypasses_jiq_takes_its_slots_but_not_all():
    bench = Bench("gauges", max_running=16)
    assert bench.run(12) == 16
    for outside, left in (6, 10), (40, 4), (0, 16):
        bench.outside = outside
        assert bench.run(35) == left


def test_a_burst_that_reaches_the_server_out_of_order_proves_no_slots():
    learner, rng, now = SlotLearner(), Random(1), 0.0
    visits = [learner.arrive(now, ahead) for ahead in range(6)]
    visits[1:5] = reversed(visits[1:5])
    for _ in range(60):
        tokens = rng.randint(3, 9)
        now += tokens * rng.uniform(0.06, 0.09)
        learner.leave(now, 5, visits.pop(0), tokens)
        visits.append(learner.arrive(now, 5))
        learner.beat(now, 6)
    assert learner.slots == 1


def slots_after_12_seconds(running, clients, duration, seed):
    """Clients send one chat after another, and their first ones reach the server in any order."""
    learner, rng, now, beat = SlotLearner(), Random(seed), 0.0, BEAT
    queued = [learner.arrive(0.002 * ahead, ahead) for ahead in range(clients)]
    rng.shuffle(queued)
    ends = []
    while now < 12:
        while len(ends) < running:
            tokens, seconds = duration(rng)
            heappush(ends, (now + seconds, tokens, queued.pop(0)))
        now, tokens, visit = heappop(ends)
        learner.leave(now, clients - 1, visit, tokens)
        queued.append(learner.arrive(now, clients - 1))
        if now >= beat:
            beat += BEAT
            learner.beat(now, clients)
    return learner.slots


def long_answer(rng):
    return (tokens := rng.randint(50, 150)), 0.0075 * tokens * rng.gauss(1, 0.01)


def short_answer(rng):
    return (tokens := rng.randint(4, 12)), (0.08 + 0.04 * tokens) * rng.gauss(1, 0.15)


@pytest.mark.parametrize(
    ("running", "clients", "duration"), [(4, 12, long_answer), (1, 4, short_answer)]
)
def test_whole_answers_show_a_queue_whose_length_never_changes(running, clients, duration):
    found = [slots_after_12_seconds(running, clients, duration, seed) for seed in range(10)]
    assert found == [running] * 10


def test_stated_slots_count_at_once_and_follow_a_restart():
    learner = SlotLearner()
    for slots in (4, 2, 8):
        learner.state(0.0, slots)
        assert learner.report() == Slots(slots, slots, float(slots))


def test_a_proxy_that_states_the_slots_of_one_of_its_servers_is_outgrown():
    bench = Bench("first tokens", max_running=12)
    bench.learner.state(0.0, 4)
    assert bench.run(100) == 12


def test_gauges_that_leave_out_our_requests_are_ignored():
    learner = SlotLearner()
    for beat in range(40):
        learner.leave(beat * BEAT, 30, None, UNANSWERED)
        learner.read(beat * BEAT, Reading(4, 2, 0.0), 30)
    assert learner.slots == 0


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9), st.floats(0, 2)), max_size=300))
def test_no_order_of_events_puts_the_limit_out_of_bounds(events):
    learner, visits, now = SlotLearner(), [], 0.0
    for kind, number, pause in events:
        now += pause
        if kind < 2 or not visits:
            visits.append(learner.arrive(now, len(visits)))
        elif kind == 2:
            learner.first_token(now, visits[number % len(visits)])
        elif kind < 5:
            visit = visits.pop(number % len(visits))
            learner.leave(now, len(visits), visit, number - 1)
        elif kind == 5 and number < 3:
            learner.read(now, Reading(number * 5000, len(visits), pause), len(visits))
        learner.beat(now, len(visits))
        told = learner.report()
        assert 0 <= told.worth <= told.slots <= told.limit <= MAX_SLOTS and told.limit >= 1


@pytest.mark.parametrize("no_sidecars", [False, True])
@pytest.mark.parametrize("evidence", EVIDENCE)
def test_an_urgent_chat_passes_a_flood_and_the_servers_stay_full(evidence, no_sidecars):
    (found,) = flood.flood(
        16,
        gauges=evidence == "gauges",
        streams=evidence != "whole answers",
        no_sidecars=no_sidecars,
    )
    first_token, throughput = flood.references(16)
    assert found.slots == [16] * 3
    assert found.first_token <= 1.5 * first_token and found.throughput >= 0.97 * throughput


@pytest.mark.parametrize("load", [0.5, 0.9])
def test_workers_needed_counts_the_work_and_not_the_slots_in_use(load):
    turns = flood.chats(lambda time: 2 * load * flood.capacity(64), 60, 1)
    assert flood.workers_needed(Turns(turns, "chats"), 2) == pytest.approx(2 * load, rel=0.2)


def shared_backend():
    cluster = CoreCluster(
        workers=0, dispatchers=3, plain=True, settings=DispatcherSettings(slow_start=0)
    )
    for core in cluster.dispatchers.values():
        core.backends.add(0.0, "b", "http://b", [], "auto")
        core.backends.expect_peers(0.0, list(cluster.dispatchers))
    cluster.advance(1)
    return cluster


def learners(cluster):
    cores = cluster.dispatchers.items()
    return {name: each for name, core in cores if (each := core.backends.learned.learner_of("b"))}


def slots_of(cluster):
    backends = [core.workers["b"] for core in cluster.dispatchers.values()]
    return [each.slots if each.sized else None for each in backends]


def test_one_dispatcher_learns_for_all_and_what_it_found_outlasts_it():
    cluster = shared_backend()
    ((leader, learner),) = learners(cluster).items()
    assert slots_of(cluster) == [None] * 3
    learner.state(cluster.now, 6)
    cluster.advance(1)
    assert slots_of(cluster) == [6] * 3

    cluster.restart_dispatcher(leader)
    cluster.advance(1)
    ((successor, learner),) = learners(cluster).items()
    assert successor != leader and learner.slots == 6

    cluster.dispatchers[leader].backends.add(cluster.now, "b", "http://b", [], "auto")
    cluster.heal()
    cluster.advance(1)
    assert list(learners(cluster)) == [leader] and slots_of(cluster) == [6] * 3


def test_a_reload_can_give_a_number_in_place_of_auto_and_take_it_back():
    cluster = shared_backend()
    for slots, expected in (5, [5] * 3), ("auto", [None] * 3):
        for core in cluster.dispatchers.values():
            core.backends.set_slots(cluster.now, "b", slots)
        cluster.advance(1)
        assert slots_of(cluster) == expected and len(learners(cluster)) == (slots == "auto")


def test_a_sidecar_tells_its_slots_and_issues_no_token_beyond_them():
    cluster = CoreCluster(workers=1, slots=MAX_SLOTS, learns=True)
    seen = [core.workers["w0"] for core in cluster.dispatchers.values()]
    assert [(each.learns, each.sized) for each in seen] == [(True, False)] * 2
    cluster.workers["w0"].generations.learner.state(cluster.now, 2)
    cluster.advance(1)
    assert [each.slots for each in seen] == [2, 2] and len(cluster.tokens()) == 2


def test_workers_needed_is_absent_until_the_slots_are_known():
    cluster = CoreCluster(workers=1, dispatchers=1, slots=MAX_SLOTS, learns=True)
    demand = cluster.dispatchers["d0"].demand
    demand.name_pools([""])
    assert demand.workers_needed("") == 0
    for _ in range(4):
        cluster.ask(generates=True)
    cluster.advance(60)
    assert demand.workers_needed("") is None
    cluster.workers["w0"].generations.learner.state(cluster.now, 8)
    cluster.advance(2)
    assert demand.workers_needed("") == pytest.approx(0.5, abs=0.05)
