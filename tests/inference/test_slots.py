"""`--slots auto`, from what engines say and before running servers."""

import asyncio
import json
from itertools import cycle

import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from jiq_common.api.capacity import read_gauges, read_slots
from jiq_common.api.tally import Tally
from jiq_common.errors import UsageError
from jiq_worker.process import WorkerProcess
from tests.support.dispatching import ANY_PORT, ask, settings, until
from tests.support.engines import LlamaServer
from tests.support.inference import CHAT, chat, post

VLLM = b"""# TYPE vllm:num_requests_running gauge
vllm:num_requests_running{engine="0",model_name="a } b"} 12.0
vllm:num_requests_running{engine="1",model_name="a } b"} 4.0
vllm:num_requests_waiting{engine="0",model_name="a } b"} 3.0
vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 3.0
vllm:kv_cache_usage_perc{engine="0",model_name="a } b"} 0.97
vllm:kv_cache_usage_perc{engine="1",model_name="a } b"} 0.5
"""
SGLANG = b"""sglang:num_running_reqs{model_name="m",priority="",tp_rank="0"} 16.0
sglang:num_running_reqs{model_name="m",priority="",tp_rank="1"} 16.0
sglang:num_running_reqs{model_name="m",priority="5",tp_rank="0"} 9.0
sglang:num_queue_reqs{model_name="m",priority="",tp_rank="0"} 3.0
sglang:token_usage{model_name="m",tp_rank="0"} 0.97
"""


@pytest.mark.parametrize("body", [VLLM, SGLANG], ids=["vllm", "sglang"])
def test_the_gauges_of_engines_are_read(body):
    reading = read_gauges(body)
    assert (reading.running, reading.waiting, reading.memory) == (16, 3, 0.97)


@examples(max_examples=100, deadline=None, derandomize=True)
@given(st.binary(max_size=30) | st.sampled_from([b"NaN", b"+Inf", b"-1", b"1e300"]))
def test_no_answer_gives_an_error_or_a_wild_number(junk):
    reading = read_gauges(b"vllm:num_requests_waiting 1\nvllm:num_requests_running " + junk)
    assert reading is None or 0 <= reading.running <= 10**9
    assert read_slots(junk) == 0 and read_slots(b'{"total_slots": %b}' % junk) >= 0


def test_a_models_text_cannot_pass_for_its_count_of_tokens():
    body = json.dumps({"text": "x" * 9000 + '{"eval_count": 5}', "usage": {"output_tokens": 77}})
    answer = Tally()
    for start in range(0, len(body), 7):
        answer.feed(body[start : start + 7].encode(), False)
    assert answer.tokens() == 77


@pytest.mark.parametrize("command", ["worker", "dispatcher"])
def test_slots_that_cannot_be_learned_or_kept_are_refused(command):
    with pytest.raises(UsageError, match="add --api openai"):
        settings(command, backend=["127.0.0.1:1"], slots="auto")
    with pytest.raises(UsageError, match="give --slots a number"):
        settings(command, backend=["127.0.0.1:1"], api="openai", strict=True)


class Emulated:
    def __init__(self, rig, **options):
        self.url = f"http://127.0.0.1:{rig.ports.reserve()}"
        chosen = settings(
            "worker", api="openai", listen=self.url.removeprefix("http://"), **options
        )
        rig.background(WorkerProcess(chosen, lambda: chosen).run())


async def before(rig, server, sidecars):
    """Two dispatchers, with no option but a route's priority."""
    both = {"api": "openai", "health_interval": "100ms"}
    options = {"route": ["header=X-Urgent:1,priority=10"], **both}
    controls = [f"127.0.0.1:{rig.ports.reserve()}" for _ in range(2)]
    for control in controls:
        plain = {"backend": [server.url], "peer": controls, "control": control}
        await rig.dispatcher(**options, **{"control": ANY_PORT} if sidecars else plain)
    if sidecars:
        await rig.worker("w", app=server, **both)
    await until(lambda: all(each.labels() for each in map(Seen, rig.dispatchers)), 120)
    return rig.dispatchers


class Seen:
    """The one server, as a dispatcher has it."""

    def __init__(self, dispatcher):
        self._workers = dispatcher.core.workers.values()

    def labels(self):
        return [label for each in self._workers if each.eligible for label in each.labels]

    def slots(self):
        return [each.slots for each in self._workers if each.sized]


async def until_slots(dispatchers, slots):
    await until(lambda: all(Seen(each).slots() == [slots] for each in dispatchers), 120)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("sidecars", [True, False])
async def test_a_flood_shows_the_slots_and_an_urgent_chat_passes_it(rig, sidecars):
    dispatchers = await before(rig, Emulated(rig, max_running=2), sidecars)
    state = (await rig.admin(dispatchers[0], "GET", "/state"))[1]["workers"][0]
    assert state["learned"] and not state["capped"]
    answered = []

    async def client(dispatcher):
        while True:
            answered.append((await post(dispatcher, chat("synthetic", max_tokens=15))).status)

    for dispatcher, _ in zip(cycle(dispatchers), range(60)):
        rig.background(client(dispatcher))
    await until_slots(dispatchers, 2)
    await until(lambda: sum(each.core.queue.size for each in dispatchers) >= 50, 120)
    earlier = {each for d in dispatchers for each in d.core.queue.everything()}
    body = chat("synthetic", max_tokens=1)
    assert (await ask(dispatchers[0].address, CHAT, "POST", body, {"X-Urgent": "1"})).status == 200
    assert earlier & {each for d in dispatchers for each in d.core.queue.everything()}
    assert set(answered) == {200}
    assert await rig.metric(dispatchers[1], "jiq_pool_slots", pool="model:synthetic") > 0


@pytest.mark.timeout(400)
@pytest.mark.parametrize("sidecars", [True, False])
async def test_llama_cpp_states_its_slots_also_after_a_restart(rig, sidecars):
    (server := LlamaServer(rig, "llama")).start("alpha")
    await server.until_up()
    dispatchers = await before(rig, server, sidecars)
    await until_slots(dispatchers, 2)
    server.kill()
    await until(lambda: not any(Seen(each).labels() for each in dispatchers), 120)
    server.start("alpha", "--parallel", "3")
    await until_slots(dispatchers, 3)


async def test_with_no_slots_the_metric_of_workers_needed_is_absent(fleet, rig):
    dispatcher, server = await fleet(a=["m"])
    asking = rig.begin(dispatcher, CHAT + "?stream", "POST", chat("m"))
    await until(lambda: server.seen and dispatcher.core.demand.workers_needed("model:m") != 0)
    assert (await rig.admin(dispatcher, "GET", "/state"))[1]["pools"]["model:m"][
        "workers_needed"
    ] is None
    _, text = await rig.admin(dispatcher, "GET", "/metrics")
    assert 'jiq_pool_workers_needed{pool="model:m"}' not in text
    rig.gates["first"].set()
    rig.gates["rest"].set()
    await asyncio.wait_for(asking, 30)
