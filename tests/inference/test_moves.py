"""A call outlives its inference server, with sidecars and without."""

import asyncio
import json
from time import monotonic

import anthropic
import openai
import pytest

from jiq_dispatcher.edits import json_object
from tests.dispatcher.test_reasons import lines
from tests.dispatcher.test_tracing import attributes, receiver
from tests.inference import conftest
from tests.support.dispatching import until
from tests.support.inference import post
from tests.support.scripted_model import CHAT, Model, ScriptedServer, call_for
from tests.support.streams import error

__all__ = ["receiver"]

TEXT = Model().text
MESSAGES = call_for(CHAT)["messages"]
EMBEDDING = json.dumps({"model": "m", "input": "a"}).encode()


class Fleet:
    def __init__(self, rig, log, dispatcher, *servers):
        self.dispatcher, self.servers, self._rig, self._log = dispatcher, servers, rig, log
        self.faults = []
        for server in servers:
            server.faults = self.faults
        options = {"api_key": "none", "max_retries": 0}
        self.openai = openai.AsyncOpenAI(base_url=f"http://{dispatcher.address}/v1", **options)
        self.anthropic = anthropic.AsyncAnthropic(
            base_url=f"http://{dispatcher.address}", **options
        )
        rig.push_async_callback(self.openai.close)
        rig.push_async_callback(self.anthropic.close)

    async def say(self, *faults, text="Tell", **more):
        """Return the text of a chat, whose attempts meet these faults."""
        await self.meet(*faults)
        messages = [{"role": "user", "content": text}]
        create = self.openai.chat.completions.create
        async with await create(model="m", messages=messages, stream=True, **more) as stream:
            return "".join([c.delta.content or "" async for chunk in stream for c in chunk.choices])

    async def meet(self, *faults):
        self.faults[:] = faults
        self._rig.seen.clear()

    @property
    def tried(self):
        return [server for server, _ in self._rig.seen]

    async def logged(self, count):
        entries = await lines(self._log, count)
        return [(line["status"], line["reason"], line["moves"]) for line in entries]

    async def settled(self):
        driver = self.dispatcher.driver
        await until(lambda: not (driver.open_requests or driver.core.attempts.in_flight))
        assert driver.spool.memory.used == 0


@pytest.fixture
def start(fleet, rig, monkeypatch, tmp_path):
    monkeypatch.setattr(conftest, "Server", ScriptedServer)
    log = {"access_log": str(tmp_path / "log"), "access_log_format": "json"}
    rig.gates["questions"].set()

    async def start(servers=3, both=None, **options):
        names = {f"s{number}": ["m"] for number in range(servers)}
        options = log | {"eject_after": 0} | options
        return Fleet(rig, log, *await fleet(1, options, both=both, **names))

    return start


async def test_a_call_with_no_content_yet_goes_to_another_server(start, rig):
    fleet = await start()
    faults = [0, 1, (1, error(500)), (1, error(503)), 429, 503]
    for fault in faults:
        assert await fleet.say(fault) == TEXT
        assert len(set(fleet.tried)) == 2
    await fleet.meet(0)
    assert (await post(fleet.dispatcher, EMBEDDING, "/v1/embeddings")).status == 200
    assert await fleet.logged(7) == [(200, None, 1)] * 7
    assert await rig.metric(fleet.dispatcher, "jiq_moves_total") == 7

    await fleet.meet(0)  # a stored response is a side effect
    assert (await post(fleet.dispatcher, EMBEDDING, "/v1/responses")).status == 502
    with pytest.raises(openai.APIError, match="the engine is dead"):
        await fleet.say((1, error(400)))
    assert len(fleet.tried) == 1
    await fleet.settled()


async def test_a_stream_goes_on_through_two_deaths_and_no_more(start, rig):
    fleet = await start(4)
    assert await fleet.say(3, (4, error(500)), text="Tell " * 9000) == TEXT
    assert len(fleet.tried) == 3
    await fleet.meet(4)
    async with fleet.anthropic.messages.stream(
        model="m", messages=MESSAGES, max_tokens=6
    ) as stream:
        message = await stream.get_final_message()
    assert [block.text for block in message.content] == ["Né à Paris,\n\n"]
    assert (message.stop_reason, message.usage.output_tokens) == ("max_tokens", 6)
    with pytest.raises(openai.APIError, match="broke off"):
        await fleet.say(2, 2, 2)
    assert await fleet.logged(3) == [(200, None, 2), (200, None, 1), (502, "broken", 2)]
    await fleet.settled()


async def test_the_trace_shows_a_move(start, receiver):
    assert await (await start(2)).say(3) == TEXT
    *inner, request = await receiver.first(5)
    attempts = [attributes(span) for span in inner if span.name == "attempt"]
    assert [each.get("jiq.reason") for each in attempts] == ["broken", None]
    assert [(event.name, attributes(event)) for event in request.events] == [
        ("move", {"jiq.reason": "broken"})
    ]
    assert attributes(request)["jiq.moves"] == 1


async def test_deaths_spend_no_retry_budget_and_overloads_do(start, rig):
    began, fleet = monotonic(), await start(retry_budget=0.1)
    for _ in range(20):
        assert await fleet.say(2) == TEXT
    await fleet.meet(*[429] * 200)
    statuses = {
        (await post(fleet.dispatcher, EMBEDDING, "/v1/embeddings")).status for _ in range(40)
    }
    assert statuses == {429}
    reserve, earned, refilled = 10, 0.1 * 60, monotonic() - began + 1
    assert reserve <= len(fleet.tried) - 40 <= reserve + earned + refilled


async def test_a_prompt_that_kills_servers_gets_two_of_them(start):
    fleet = await start(4, retries=9)
    await fleet.meet(0, 0, 0, 0)
    with pytest.raises(openai.InternalServerError) as raised:
        await fleet.openai.with_options(max_retries=2).embeddings.create(model="m", input="a")
    assert raised.value.response.headers["x-should-retry"] == "false"
    assert len(fleet.tried) == 2
    with pytest.raises(openai.APIError, match="broke off"):
        await fleet.say(1, 1, 1, 1)
    assert len(fleet.tried) == 2


async def test_a_stream_that_cannot_go_on_ends_with_the_apis_own_error(start):
    fleet = await start()
    with pytest.raises(openai.APIError, match="no other can go on"):
        await fleet.say(3, n=2)
    for server in fleet.servers:
        server.model = Model(template="closes")
    await fleet.meet(4)
    with pytest.raises(anthropic.APIStatusError, match="no other can go on"):
        async with fleet.anthropic.messages.stream(model="m", messages=MESSAGES, max_tokens=9) as s:
            await s.get_final_message()
    assert len(fleet.tried) == 1
    assert await fleet.logged(2) == [(502, "cannot_continue", 0)] * 2
    await fleet.settled()


async def test_a_large_call_goes_on_and_is_never_parsed_on_the_event_loop(start, monkeypatch):
    fleet, sizes, read = await start(), [], json_object._read_members
    monkeypatch.setattr(json_object, "_read_members", lambda b: sizes.append(len(b)) or read(b))
    assert await fleet.say(3, extra_body={"padding": [0] * 150_000}) == TEXT
    assert len(fleet.tried) == 2 and 0 < max(sizes) < 10_000
    await fleet.settled()


async def test_a_stream_that_gives_its_slot_back_early_is_metered_like_any_other(start, rig):
    fleet = await start(route=[f"path={CHAT},release-slot"])
    saying = rig.background(fleet.say((3, "released"), stream_options={"include_usage": True}))
    await until(lambda: fleet.tried and not fleet.dispatcher.driver.open_requests)
    rig.gates["released"].set()
    assert await saying == TEXT
    await until(lambda: fleet.dispatcher.driver.admission.totals.by_pair["(none)", "m"].completion)
    [totals] = fleet.dispatcher.driver.admission.totals.by_pair.values()
    [line] = await lines(fleet._log, 1)
    assert (totals.prompt, totals.completion) == (line["prompt_tokens"], line["completion_tokens"])
    assert totals.outcomes["ok"] == 1 and totals.prompt > totals.estimated == 0
    assert await rig.metric(fleet.dispatcher, "jiq_inference_first_token_seconds_count") == 1


async def test_a_stream_that_has_given_its_slot_back_passes_its_servers_error_on(start, rig):
    fleet = await start(route=[f"path={CHAT},release-slot"])
    assert await fleet.say(503) == TEXT  # it still moves before its response
    rig.seen.clear()
    saying = rig.background(fleet.say((3, ("released", error(500)))))
    await until(lambda: fleet.tried and not fleet.dispatcher.driver.open_requests)
    rig.gates["released"].set()
    with pytest.raises(openai.APIError, match="the engine is dead"):
        await saying
    assert len(fleet.tried) == 1


async def test_a_server_that_cannot_go_on_is_passed_over(start, rig):
    fleet = await start()
    saying = rig.background(fleet.say((3, "dies")))
    await until(lambda: fleet.tried)
    unknown, known = [server for server in fleet.servers if server not in fleet.tried]
    unknown.engine = "someone"
    await until(lambda: fleet.dispatcher.driver.inference.first_tokens()["m"].sum)
    await fleet.tried[0].stop()
    assert await saying == TEXT
    assert fleet.tried[1:] == [known]


async def test_a_client_that_leaves_during_a_move_frees_its_slot(start, rig):
    fleet = await start()
    rig.gates["questions"].clear()
    saying = rig.background(fleet.say(3))
    await until(lambda: rig.gates["questions"]._waiters)
    saying.cancel()
    await fleet.settled()
    assert await fleet.logged(1) == [(200, "client_left", 0)]


async def test_a_server_that_is_silent_and_fails_its_check_is_dead(start, rig):
    fleet = await start(2, both={"health_timeout": "500ms"})
    saying = rig.background(fleet.say((3, "never")))
    await until(lambda: fleet.tried)
    fleet.tried[0].is_up = False
    assert await asyncio.wait_for(saying, 60) == TEXT
    assert len(fleet.tried) == 2
    await fleet.settled()
