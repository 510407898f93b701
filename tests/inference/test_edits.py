"""Requests and answers are changed only where an edit asks for it, and usage is read from both."""

import gzip
import json
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_dispatcher.bodies.jobs import work_on
from jiq_dispatcher.edits.edit import CHANGED, DROP, KEEP, AnswerEdit
from jiq_dispatcher.edits.framing import read_event
from jiq_dispatcher.edits.json_object import read_object
from jiq_dispatcher.edits.pattern import pattern_of
from jiq_dispatcher.edits.request import job_for, replace_body
from jiq_dispatcher.moves.calls import examine
from tests.support.relayed import JSON, Relayed
from tests.support.streams import CHAT, DIALECTS, DONE, data, delta, line, named


class Rename(AnswerEdit):
    def on_event(self, event):
        if "usage" in event:
            return DROP
        return self.on_whole(event)

    def on_whole(self, body):
        if body.get("id") != "old":
            return KEEP
        body["id"] = "a new one"
        return CHANGED


def in_pieces(text, cuts):
    ends = sorted({cut % (len(text) + 1) for cut in cuts} | {len(text)})
    return [text[start:end] for start, end in zip([0, *ends], ends, strict=False)]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(list(DIALECTS)), st.lists(st.integers(0, 2000), max_size=6), st.booleans())
def test_a_stream_that_nobody_changes_keeps_its_bytes_however_it_is_cut(name, cuts, crlf):
    dialect = DIALECTS[name]
    text = dialect.opening + dialect.token("né 😀") + b"data: [1\n\n" + dialect.closing
    text = text.replace(b"\n", b"\r\n") if crlf else text
    relayed = Relayed()
    relayed.answer.add(Rename() if dialect.closing is not CHAT.closing else AnswerEdit())
    relayed.serve(*in_pieces(text, cuts))
    assert (relayed.result.body, relayed.endings) == (text, ["complete"])
    assert relayed.memory.used == 0


def test_events_are_changed_and_dropped_after_their_usage_is_read():
    relayed = Relayed()
    relayed.answer.add(Rename())
    usage = data(choices=[], usage={"prompt_tokens": 7, "completion_tokens": 3})
    relayed.serve(b'event: a\nid: 4\ndata: {"id":\ndata: "old"}\n\n: hi\n\n', usage, DONE)
    assert relayed.result.body == b'event: a\nid: 4\ndata: {"id":"a new one"}\n\n: hi\n\n' + DONE
    assert relayed.usage() == (7, 0, 3, False)


def test_a_whole_body_is_changed_and_gets_its_new_length():
    relayed = Relayed()
    relayed.answer.add(Rename())
    relayed.serve(b'{"id": ', b'"old"}', kind=JSON, stated=True)
    assert relayed.result.body == b'{"id":"a new one"}'
    assert (b"Content-Length", b"18") in relayed.result.fields


_OPENAI = {
    "prompt_tokens": 9,
    "completion_tokens": 4,
    "prompt_tokens_details": {"cached_tokens": 5},
}
_RESPONSE = {"input_tokens": 9, "output_tokens": 4, "input_tokens_details": {"cached_tokens": 5}}
_MESSAGE = {"input_tokens": 3, "cache_read_input_tokens": 5, "cache_creation_input_tokens": 1}


@pytest.mark.parametrize(
    "stream",
    [
        delta(content="a") + data(choices=[], usage=_OPENAI) + DONE,
        data(choices=[], timings={"cache_n": 5, "prompt_n": 4, "predicted_n": 4}) + DONE,
        named("response.completed", response={"usage": _RESPONSE}),
        named("message_start", message={"usage": _MESSAGE | {"output_tokens": 1}})
        + named("message_delta", usage={"output_tokens": 4})
        + named("message_stop"),
    ],
)
def test_usage_is_read_from_each_kind_of_stream(stream):
    relayed = Relayed()
    relayed.serve(stream)
    assert relayed.usage() == (9, 5, 4, False)


@pytest.mark.parametrize("size", [10, 3_000_000])
@pytest.mark.parametrize("is_first", [True, False])
def test_usage_is_read_from_a_body_of_any_size(size, is_first):
    members = [("usage", _OPENAI), ("data", "x" * size + '"usage": {"prompt_tokens": 1}')]
    body = json.dumps(dict(members if is_first else members[::-1])).encode()
    relayed = Relayed()
    relayed.serve(*in_pieces(body, range(5, len(body), 250_000)), kind=JSON, stated=True)
    assert (relayed.result.body, relayed.usage()) == (body, (9, 5, 4, False))


def test_usage_is_an_estimate_until_the_server_states_it():
    relayed = Relayed()
    relayed.answer.meter.prompt_estimate = 11
    assert relayed.usage() == (0, 0, 0, False)
    relayed.serve(line(response="a", done=False), line(response="b", done=False), end=False)
    assert relayed.usage() == (11, 0, 2, True)
    relayed.exchange.on_response_data(line(done=True, prompt_eval_count=9, eval_count=4), True)
    assert relayed.usage() == (9, 0, 4, False)


@pytest.mark.parametrize("odd", [b'"\\ud83d"', b"NaN", b"1.50"])
def test_a_changed_request_keeps_its_other_members(odd):
    call = read_object(b'{"model": "a", "odd": %b, "model": "b"}' % odd)
    assert call.get("model") == "b" and not call.changed
    call.set("model", "c")
    assert call.encode() == b'{"model":"c","odd":%b}' % odd


@pytest.mark.parametrize("text", ['"', '\\"', "\\", '","x":"', "é\n"])
def test_any_text_is_read_without_parsing_but_no_other_member_is(text):
    first = delta(content="a")
    pattern = pattern_of(read_event(first), first)
    assert json.loads(b'"%b"' % pattern.text_in(delta(content=text))) == text
    assert not pattern.text_in(delta(content=text, refusal=text))


def test_a_compressed_request_is_read_and_replaced_by_a_plain_one():
    exchange = Relayed(packed := gzip.compress(b'{"a": 1}'), b"Content-Encoding: gzip").exchange
    replace_body(exchange, work_on(job_for(partial(examine, b""), b"gzip"), packed).body)
    assert (exchange.body.take(), exchange.head.header(b"content-encoding")) == (b'{"a":1}', None)
