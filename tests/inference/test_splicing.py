"""However a stream is cut, its client gets the one stream that it would have got uncut."""

import json
import pickle
import re
from contextlib import suppress
from functools import partial
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.api.engines import ENGINES, OTHER
from jiq_dispatcher.bodies.jobs import work_on
from jiq_dispatcher.edits.request import job_for
from jiq_dispatcher.moves.calls import CannotContinue, examine
from jiq_dispatcher.moves.move import Move
from jiq_dispatcher.moves.templates import leaves_open
from tests.support.relayed import Relayed
from tests.support.scripted_model import CHAT, COMPLETION, MESSAGE, Model, call_for
from tests.support.streams import DONE, data, delta

USAGE = {"stream_options": {"include_usage": True}}
THINKER = Model(reasoning="Hm, 一 or\n two")


async def work(body, change):
    """As for a large body, both the job and its outcome travel between processes."""
    job = pickle.loads(pickle.dumps(job_for(change)))
    return pickle.loads(pickle.dumps(work_on(job, body)))


async def relay(model, path, call, cuts, engine=ENGINES["llamacpp"]):
    """Each server's stream breaks after its cut, in bytes, as long as cuts are left."""

    async def post(target, question):
        return json.dumps(model.ask(target.decode(), json.loads(question))).encode()

    body = json.dumps(call).encode()
    relayed, cuts = Relayed(body, path=path.encode()), list(cuts)
    exchange, answer = relayed.exchange, relayed.answer
    answer.sequel = move = Move(answer, path.encode(), relayed.memory, lambda _: True)
    while relayed.result is None:
        stream = b"".join(model.events(path, json.loads(body)))
        cut = cuts.pop(0) if cuts else len(stream)
        relayed.serve(stream[:cut], end=cut >= len(stream))
        if relayed.result is None:
            exchange.on_backend_reset("it closed early", True, False)
        if relayed.result is not None:
            break
        moves, move.is_granted = move.ask(False), False
        if moves and move.has_text:
            if move.call is None:
                move.keep(await work(body, partial(examine, move.api)))
            body = await move.next_body(engine, post, work)
        elif moves:
            move.restart()
        if not (moves and body):
            exchange.fail("broken")
    assert relayed.memory.used == 0
    return relayed


def understood(relayed):
    """What a strict client makes of the stream. It must have one of each part, in order."""
    lines = relayed.result.body.decode().split("\n")
    events = [json.loads(line[6:]) for line in lines if line.startswith("data: {")]
    if events[0].get("type") == "message_start":
        return _message(events), relayed.usage()
    assert len({event["id"] for event in events}) == 1
    assert lines[-3:] == ["data: [DONE]", "", ""] and lines.count("data: [DONE]") == 1
    choices = [choice for event in events for choice in event["choices"]]
    said = [choice.get("delta", choice) for choice in choices]
    names = ("role", "reasoning_content", "content", "text")
    texts = ["".join(each.get(name) or "" for each in said) for name in names]
    assert all(choice["finish_reason"] is None for choice in choices[:-1])
    usage = [event["usage"] for event in events if "usage" in event]
    return texts, choices[-1]["finish_reason"], usage, relayed.usage()


def _message(events):
    start, *inner, last, stop = events
    assert (last["type"], stop["type"]) == ("message_delta", "message_stop")
    blocks, still_open = [], set()
    for event in inner:
        if event["type"] == "content_block_start":
            assert event["index"] == len(blocks)
            blocks.append(event["content_block"])
            still_open.add(event["index"])
        elif event["type"] == "content_block_stop":
            still_open.remove(event["index"])
        else:
            block = blocks[event["index"]]
            assert event["index"] in still_open
            block[block["type"]] += event["delta"][block["type"]]
    assert not still_open
    return blocks, last["delta"]["stop_reason"], start["message"]["usage"] | last["usage"]


CASES = {
    "chat": (Model(), CHAT, USAGE),
    "chat with reasoning": (THINKER, CHAT, USAGE),
    "chat with a limit": (THINKER, CHAT, USAGE | {"max_tokens": 13}),
    "completion": (Model(), COMPLETION, USAGE | {"max_tokens": 9}),
    "message": (Model(), MESSAGE, {"max_tokens": 10}),
    "message with thinking": (THINKER, MESSAGE, {"max_tokens": 99}),
}


@pytest.mark.parametrize("name", CASES)
async def test_a_stream_that_is_cut_after_any_event_goes_on(name):
    model, path, more = CASES[name]
    call = call_for(path, **more)
    expected = understood(await relay(model, path, call, []))
    for cut in accumulate(map(len, model.events(path, call))):
        assert understood(await relay(model, path, call, [cut])) == expected, cut


@pytest.mark.parametrize("path", [CHAT, COMPLETION, MESSAGE])
async def test_a_stream_that_is_cut_at_any_byte_goes_on(path):
    model, call = Model("é 😀"), call_for(path, **USAGE)
    uncut = await relay(model, path, call, [])
    expected = understood(uncut)
    for cut in range(len(uncut.result.body)):
        assert understood(await relay(model, path, call, [cut])) == expected, cut


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(CASES)),
    st.text(st.sampled_from(list('ab é你😀 \n."\\')), min_size=1, max_size=20),
    st.lists(st.integers(0, 2500), min_size=1, max_size=4),
    st.sampled_from(["llamacpp", "vllm"]),
)
async def test_any_text_survives_any_cuts(name, text, cuts, engine):
    model, path, more = CASES[name]
    model, call = Model("So" + text, model.reasoning), call_for(path, **more)
    moved = await relay(model, path, call, cuts, ENGINES[engine])
    assert understood(moved) == understood(await relay(model, path, call, []))


def after(model, path, call, events):
    return [len(b"".join(model.events(path, call)[:events])) + 9]


async def test_a_server_that_repeats_the_partial_answer_doubles_no_word():
    model, call = Model(echoes=True), call_for(MESSAGE)
    moved = await relay(model, MESSAGE, call, after(model, MESSAGE, call, 6))
    assert understood(moved)[0][0] == [{"type": "text", "text": model.text}]


async def test_a_beginning_that_the_client_gave_is_part_of_the_prompt():
    call = call_for(CHAT, **USAGE)
    call["messages"].append({"role": "assistant", "content": "Né à"})
    moved = await relay(Model(), CHAT, call, after(Model(), CHAT, call, 3))
    assert understood(moved) == understood(await relay(Model(), CHAT, call, []))


@pytest.mark.parametrize(
    ("model", "path", "more", "engine", "why"),
    [
        (Model(template="closes"), CHAT, {}, "llamacpp", "template"),
        (Model(template="closes"), MESSAGE, {}, "vllm", "template"),
        (Model(reasoning="Hm so", template="forgets"), CHAT, {}, "vllm", "template"),
        (THINKER, CHAT, {}, "sglang", "reasoning"),
        (Model(), CHAT, {}, "ollama", "engine"),
        (Model(), COMPLETION, {}, "other", "engine"),
        (Model(), CHAT, {"n": 2}, "llamacpp", "several"),
        (Model(), CHAT, {"response_format": {"type": "json_object"}}, "vllm", "response_format"),
        (Model(), CHAT, {"grammar": "root ::= 'a'"}, "llamacpp", "grammar"),
        (Model(), CHAT, {"tool_choice": "required"}, "vllm", "tool_choice"),
        (Model(), COMPLETION, {"echo": True}, "vllm", "echo"),
    ],
)
async def test_nothing_goes_on_where_the_result_is_not_known(model, path, more, engine, why):
    call = call_for(path, **more)
    with pytest.raises(CannotContinue, match=why):
        await relay(model, path, call, after(model, path, call, 5), ENGINES.get(engine, OTHER))


async def test_sglang_goes_on_from_text():
    model, call = Model(), call_for(CHAT, max_tokens=8, **USAGE)
    moved = await relay(model, CHAT, call, after(model, CHAT, call, 5), ENGINES["sglang"])
    assert understood(moved) == understood(await relay(model, CHAT, call, []))


@pytest.mark.parametrize("finishes", [False, True])
def test_a_tool_call_is_not_continued_but_one_that_is_whole_is_closed(finishes):
    relayed = Relayed()
    relayed.answer.sequel = move = Move(relayed.answer, CHAT.encode(), relayed.memory, bool)
    sent = delta(tool_calls=[{"index": 0}]) + delta("tool_calls") * finishes
    relayed.serve(sent + b"data: {", end=False)
    relayed.exchange.on_backend_reset("it closed early", True, False)
    assert not move.ask(True)
    relayed.exchange.respond(502, b'{"error":"x"}')
    assert relayed.result.body == sent + (DONE if finishes else data(error="x"))


def test_text_is_kept_only_while_the_memory_budget_has_room():
    relayed = Relayed()
    relayed.memory.limit = 100_000
    relayed.answer.sequel = move = Move(relayed.answer, CHAT.encode(), relayed.memory, bool)
    relayed.serve(delta(content="a" * 60_000), end=False)
    assert relayed.memory.used == 60_000
    relayed.exchange.on_response_data(delta(content="b" * 30_000), False)
    assert relayed.memory.used <= 60_000 and not move.ask(True)


@pytest.mark.parametrize(
    ("whole", "reasoning", "text", "is_open"),
    [
        ("<bot>\n<think>\nHm", "Hm", "", True),
        ("<bot>\n<think>\nHm\n</think>\n\nSo", "Hm", "So", True),
        ("<bot>\n<think>\nHm\n</think>\n\n", "Hm", "", False),
        ("<bot>\n<think>\nHmSo", "Hm", "So", False),
        (
            "<bot>\n<think>\n\n</think>\n\nSo",
            "",
            "So",
            False,
        ),  # no parser has split its thought off
        ("<bot>\nSo", "", "So", False),
    ],
)
def test_a_thinking_template_must_leave_the_right_part_open(whole, reasoning, text, is_open):
    assert leaves_open("<bot>\n<think>\n", whole, reasoning, text) == is_open


class OddModel:
    """In its streams, each member of one name has an odd value. Each starts the answer anew."""

    def __init__(self, name, value):
        self.ask, self._name, self._value = THINKER.ask, name, value

    def events(self, path, call):
        for frame in THINKER.events(path, call_for(path) | USAGE):
            start, brace, rest = frame.partition(b"{")
            event = brace and json.loads(brace + rest, object_hook=self._spoil)
            yield start + json.dumps(event).encode() + b"\n\n" if brace else frame

    def _spoil(self, members):
        return members | {self._name: self._value} if self._name in members else members


@pytest.mark.parametrize("path", [CHAT, COMPLETION, MESSAGE])
async def test_a_value_of_any_type_in_a_stream_raises_nothing(path):
    """Compiled code raises TypeError for a value that belies its annotation."""
    call = call_for(path) | USAGE
    stream = b"".join(THINKER.events(path, call))
    for name in sorted(set(re.findall(r'"(\w+)":', stream.decode()))):
        for value in (None, True, -1.5, 1 << 70, "x", [1], {"a": 1}):
            with suppress(CannotContinue):
                relayed = await relay(OddModel(name, value), path, call, [len(stream) // 2])
                assert relayed.result.status == 200
