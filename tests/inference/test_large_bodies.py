"""Bodies that are much work to parse, which another process does."""

import asyncio
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import psutil
import pytest

from jiq_common.http.body import Body
from jiq_dispatcher.bodies import parser as body_parser
from jiq_dispatcher.bodies import whole as whole_bodies
from jiq_dispatcher.bodies.parser import Question, look_into
from jiq_dispatcher.bodies.whole import WholeBodies, coding_of
from jiq_dispatcher.edits.checks import Terms, Verdict, vet
from jiq_dispatcher.edits.request import job_for
from tests.support.dispatching import until
from tests.support.inference import chat
from tests.support.relayed import Relayed

QUESTION = Question((b"meta.session",), b"model", b"key", b"", b"", whole_bodies.MAX_BODY)
LONG = chat("m", "word " * 100_000, meta={"session": "s"}, prompt_cache_key="k")
MANY_OBJECTS = b'{"model": "m", "messages": [%b{}]}' % (b"{}," * 4000)


@pytest.fixture
async def bodies():
    before = parsers()
    yield (bodies := WholeBodies())
    bodies.close()
    await until(lambda: parsers() <= before)


def parsers():
    return {child.pid for child in psutil.Process().children()}


def begin(bodies, data):
    body, found = Body(len(data)), asyncio.get_running_loop().create_future()
    body.add(data, True)
    return bodies.parse(body, QUESTION, found.set_result, False), found


def plain(found):
    model, prompt = found.call or (None, None)
    return found.fields, model, prompt and (prompt.blocks, prompt.ends, prompt.key)


async def is_read_rightly(bodies, data):
    return plain(await begin(bodies, data)[1]) == plain(look_into(QUESTION, data))


async def test_they_are_not_parsed_here_and_each_gets_its_own_answer(bodies, monkeypatch):
    for module in (body_parser, whole_bodies):
        monkeypatch.setattr(module, "look_into", None)
    left, _ = begin(bodies, chat("left", "other " * 100_000))
    await asyncio.sleep(0)
    left.cancel()
    heavy = [LONG, MANY_OBJECTS, b"[" * 300_000, chat("m" * 300_000)]
    assert all(await asyncio.gather(*(is_read_rightly(bodies, data) for data in heavy)))


async def test_a_tenants_heavy_or_compressed_call_is_not_changed_here(bodies, monkeypatch):
    for module in (body_parser, whole_bodies):
        monkeypatch.setattr(module, "work_on", None)
    change = partial(vet, Terms(b"/v1/chat/completions", "alias", "m", True, True))

    async def changed(data, *lines):
        exchange, outcomes = Relayed(data, *lines).exchange, []
        await bodies.work_on(
            exchange.body, job_for(change, coding_of(exchange.head)), outcomes.append
        )
        return outcomes[0].result, json.loads(outcomes[0].body or "null")

    asked = {"model": "m", "stream": True, "stream_options": {"include_usage": True}}
    for members, is_packed in [
        ({str(number): 0 for number in range(5000)}, False),
        ({"prompt": "word " * 100_000}, False),
        ({"prompt": "word"}, True),
        ({"prompt": "word " * 500_000}, True),
    ]:
        data = json.dumps({"model": "alias", "stream": True, **members}).encode()
        sent = (gzip.compress(data), b"Content-Encoding: gzip") if is_packed else (data,)
        assert await changed(*sent) == (Verdict(hides_usage=True), asked | members)
    assert await changed(b"[" * 300_000) == (None, None)
    assert await is_read_rightly(bodies, LONG)


async def started_parser(bodies):
    before = parsers()
    assert await is_read_rightly(bodies, LONG)
    [parser] = parsers() - before
    return parser


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
async def test_a_parser_that_dies_or_hangs_is_replaced(bodies, monkeypatch, fate):
    parser = await started_parser(bodies)
    monkeypatch.setattr(body_parser, "look_into", None)
    monkeypatch.setattr(body_parser, "TIMEOUT", 0.1 if fate == signal.SIGSTOP else 30)
    os.kill(parser, fate)
    reading = asyncio.create_task(is_read_rightly(bodies, LONG))
    await asyncio.sleep(0.01)
    monkeypatch.setattr(body_parser, "TIMEOUT", 30)  # for its successor
    assert await reading
    await until(lambda: parser not in parsers())


async def test_a_body_that_ends_every_parser_is_not_parsed_here(bodies, monkeypatch, caplog):
    ask = body_parser._Process.ask

    async def die(process, *parts):
        process._child.kill()
        return await ask(process, *parts)

    monkeypatch.setattr(body_parser._Process, "ask", die)
    assert plain(await begin(bodies, LONG)[1]) == ({}, None, None)
    assert "parses large bodies failed" in caplog.text and "word" not in caplog.text


@pytest.mark.parametrize("python", ["/nowhere", shutil.which("false")])
async def test_a_parser_that_cannot_start_fails_no_request(bodies, monkeypatch, caplog, python):
    monkeypatch.setattr(sys, "executable", python)
    assert await is_read_rightly(bodies, LONG)
    assert "cannot start" in caplog.text
    monkeypatch.undo()
    await started_parser(bodies)


@pytest.mark.parametrize("sent", [b"", b"\0\0\0\0\0\0\1\0half a question"])
def test_a_parser_ends_with_its_input_as_when_its_dispatcher_is_killed(sent):
    command = [sys.executable, "-m", body_parser.__name__]
    ended = subprocess.run(command, input=sent, capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")


CLOSED_LAST = """
import asyncio
from jiq_dispatcher.bodies.parser import Parser, Question
async def main():
    parser = Parser()
    await parser.look_into(Question((), b"", b"", b"", b"", 9), b"")
    parser.close()
for _ in range(3):
    asyncio.run(main())
"""


def test_a_closed_parser_leaves_nothing_for_a_loop_that_then_ends():
    command = [sys.executable, "-W", "error::ResourceWarning", "-c", CLOSED_LAST]
    ended = subprocess.run(command, capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")
