"""What becomes of a held body when its exchange takes an unusual turn."""

import asyncio
import json

import pytest

from jiq_dispatcher.bodies.spool.tentative import PAUSE
from tests.dispatcher.test_slow_clients import (
    MIB,
    NOISE,
    begin,
    chunk,
    held,
    nothing_held,
    scripted,
)
from tests.support.dispatching import until


async def test_a_response_that_found_no_room_is_taken_once_there_is_room(rig):
    async def answer(reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(NOISE), NOISE))
        await writer.drain()

    dispatcher = await scripted(rig, answer, buffer=True, buffer_memory="73.2MiB", buffer_disk=0)
    hog = await begin(rig, dispatcher, f"Content-Length: {31 * MIB}", body=NOISE)
    await held(rig, dispatcher, lambda size: size == len(NOISE))
    reader = await begin(rig, dispatcher, method="GET")
    await held(rig, dispatcher, lambda size: size >= 32 * MIB)
    await asyncio.sleep(0.5)  # until the client's buffers are full, and it has nothing to report
    assert dispatcher.driver.open_requests == 2
    hog.writer.transport.abort()
    await until(lambda: not dispatcher.driver.open_requests, 10)
    assert await reader.status() == 200
    assert await reader.reader.readexactly(len(NOISE)) == NOISE


async def test_a_body_goes_on_after_its_slot_is_released(rig):
    async def answer_first(reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n")
        writer.write(b"same" if await reader.readexactly(len(NOISE)) == NOISE else b"else")

    dispatcher = await scripted(rig, answer_first, buffer=True, route=["path=/,release-slot"])
    client = await begin(rig, dispatcher, f"Content-Length: {len(NOISE)}", body=NOISE)
    assert await client.status() == 200
    assert await asyncio.wait_for(client.reader.readexactly(4), 10) == b"same"
    await nothing_held(rig, dispatcher)


async def test_the_time_to_send_a_body_is_no_wait(rig, tmp_path):
    log = tmp_path / "log"
    options = {"access_log": log, "access_log_format": "json", "server_timing": True}
    dispatcher, _ = await rig.static("a", **options)
    sender, leaver = [await begin(rig, dispatcher, "Content-Length: 2", body=b"a") for _ in "ab"]
    await until(lambda: dispatcher.driver.open_requests == 2)
    await asyncio.sleep(0.5)
    leaver.writer.close()
    await sender.send(b"b")
    timing = float((await sender.head()).partition(b"wait;dur=")[2].partition(b",")[0]) / 1e3
    await until(lambda: log.read_text().count("\n") == 2)
    lines = {line["status"]: line for line in map(json.loads, log.read_text().splitlines())}
    assert lines[499]["wait"] == 0
    counted = await rig.metric(dispatcher, "jiq_request_wait_seconds_sum")
    assert max(lines[200]["wait"], timing, counted) <= lines[200]["duration"] - 0.49


@pytest.mark.parametrize(
    ("server", "status"),
    [(b"Server: uvicorn", 403), (b"Date: now", 403), (b"Server: gunicorn", 100), (b"A: b", 100)],
)
async def test_only_an_app_known_to_read_chunks_decides_on_an_expected_body(rig, server, status):
    async def refuse(reader, writer):
        writer.write(b"HTTP/1.1 403 No\r\n%b\r\nConnection: close\r\n\r\n" % server)

    dispatcher = await scripted(rig, refuse)
    lines = "Transfer-Encoding: chunked", "Expect: 100-continue"
    assert await (await begin(rig, dispatcher, method="GET")).status() == 403
    assert await (await begin(rig, dispatcher, *lines)).status() == status


async def test_before_an_unknown_app_a_short_pause_loses_no_body_and_a_long_one_hangs_nothing(rig):
    dispatcher, app = await rig.static("a")
    kinds = "Content-Type: text/csv", "Content-Type: application/json"
    upload, talk = [
        await begin(rig, dispatcher, "Transfer-Encoding: chunked", kind, body=chunk(b"1"))
        for kind in kinds
    ]
    await asyncio.sleep(PAUSE + 0.2)  # nothing is to happen
    await upload.send(chunk(b""))
    assert await upload.status() == 200
    assert app.seen[0].headers["content-length"] == "1"
    await until(lambda: dispatcher.core.attempts.in_flight)
    await talk.send(chunk(b""))
    assert await talk.status() == 200


@pytest.mark.parametrize("kind", ["application/json", "application/soap+xml; charset=utf-8"])
async def test_a_document_that_is_expected_and_pauses_is_measured_for_any_app(rig, kind):
    """Not every server that gives its name reads chunks. Python's http.server does not."""
    dispatcher, app = await rig.static("a")
    assert await (await begin(rig, dispatcher, method="GET")).status() == 200
    lines = "Transfer-Encoding: chunked", f"Content-Type: {kind}", "Expect: 100-continue"
    client = await begin(rig, dispatcher, *lines)
    assert await client.status() == 100
    await client.send(chunk(b"[1"))
    await asyncio.sleep(PAUSE + 0.2 if "json" in kind else 0)  # nothing is to happen
    await client.send(chunk(b"]") + chunk(b""))
    assert await client.status() == 200
    assert app.seen[1].headers["content-length"] == "3"


@pytest.mark.parametrize("between", [b",\n", b"\n", b"\r\n"])
async def test_before_an_unknown_app_large_json_streams_only_if_it_is_a_feed(rig, between):
    dispatcher, app = await rig.static("a", buffer_disk=8 * MIB)
    body = between.join([b'{"a": "%b"}' % (b"x" * MIB)] * 2)
    lines = "Transfer-Encoding: chunked", "Content-Type: application/json"
    client = await begin(rig, dispatcher, *lines, body=chunk(body))
    if b"," in between:
        await held(rig, dispatcher, lambda size: size >= len(body))
    else:
        await until(lambda: dispatcher.core.attempts.in_flight)
    await client.send(chunk(b""))
    assert await client.status() == 200
    [seen] = app.seen
    assert (seen.body, "content-length" in seen.headers) == (body, b"," in between)


async def test_a_fallback_that_is_yet_to_answer_may_not_read_chunks(rig):
    dispatcher = await rig.dispatcher(route=["path=/,pool=main,fallback=spare"])
    main = await rig.worker("a", label=["main"])
    await rig.worker("b", label=["spare"])
    await until(lambda: len(dispatcher.core.workers) == 2)
    assert await (await begin(rig, dispatcher, method="GET")).status() == 200
    client = await begin(rig, dispatcher, "Transfer-Encoding: chunked", "Expect: 100-continue")
    assert await client.status() == 100
    await client.send(b"2\r\nhi\r\n0\r\n\r\n")
    assert await client.status() == 200
    assert main.seen[-1].headers["content-length"] == "2"
