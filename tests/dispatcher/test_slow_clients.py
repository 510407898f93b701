"""Slow clients hold no slot, and what is held for them stays within the budgets."""

import asyncio
import errno
import os
import random
import threading
from subprocess import PIPE

import pytest

from jiq_common.errors import UsageError
from jiq_common.http.fields import date_field
from tests.support.dispatching import ask, cancel, until
from tests.support.programs import need_program

MIB = 1 << 20
NOISE = random.Random(1).randbytes(30 * MIB)


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def send(self, data):
        self.writer.write(data)
        await self.writer.drain()

    async def head(self):
        async with asyncio.timeout(20):
            return await self.reader.readuntil(b"\r\n\r\n")

    async def status(self):
        return int((await self.head())[9:12])


async def begin(rig, dispatcher, *lines, target="/", method="POST", body=b""):
    client = Client(*await asyncio.open_connection("127.0.0.1", dispatcher.address.port))
    rig.callback(lambda: client.writer.transport.abort())  # a dropped writer would close
    head = "\r\n".join([f"{method} {target} HTTP/1.1", "Host: test", *lines, "", ""])
    client.writer.write(head.encode() + body)
    return client


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


async def one_slot(rig, **options):
    dispatcher = await rig.dispatcher(strict=True, **options)
    return dispatcher, await rig.worker("a", slots=1, strict=True)


async def scripted(rig, serve, **options):
    """A dispatcher before a backend that `serve(reader, writer)` plays, after the head."""

    async def play(reader, writer):
        try:
            await reader.readuntil(b"\r\n\r\n")
            await serve(reader, writer)
        except (EOFError, ConnectionError):
            pass
        finally:
            writer.close()

    server = await asyncio.start_server(play, "127.0.0.1", 0)
    rig.callback(server.close)
    port = server.sockets[0].getsockname()[1]
    return await rig.dispatcher(backend=[f"127.0.0.1:{port}"], **options)


async def held(rig, dispatcher, wanted, **where):
    async with asyncio.timeout(20):
        while not wanted(await rig.metric(dispatcher, "jiq_buffered_bytes", **where)):
            await asyncio.sleep(0.01)


async def nothing_held(rig, dispatcher):
    await held(rig, dispatcher, lambda size: size == 0)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (600, {}),
        (MIB, {}),
        (3 * MIB, {"buffer": True}),
        (3 * MIB, {"route": ["path=/up,buffer"]}),
        (3 * MIB, {"buffer": True, "buffer_disk": 0}),
    ],
)
async def test_a_slow_upload_takes_its_slot_once_it_is_in(rig, size, options):
    dispatcher, app = await one_slot(rig, **options)
    body = NOISE[:size]
    slow = await begin(rig, dispatcher, f"Content-Length: {size}", target="/up", body=body[:-1])
    await until(lambda: dispatcher.driver.open_requests)
    assert (await ask(dispatcher.address)).status == 200
    await slow.send(body[-1:])
    assert await slow.status() == 200
    assert [seen.body for seen in app.seen] == [b"", body]
    await nothing_held(rig, dispatcher)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        ([f"Content-Length: {MIB + 1}"], {}),
        (["Transfer-Encoding: chunked"], {}),
        (["Transfer-Encoding: chunked", "Content-Type: application/x-ndjson"], {}),
        (["Transfer-Encoding: chunked", "Content-Type: application/connect+json"], {}),
        (["Transfer-Encoding: chunked", "Content-Type: text/xml", "Trailer: X-Sum"], {}),
        (
            ["Transfer-Encoding: chunked", "Content-Type: application/json"],
            {"route": ["path=/,buffer=false"]},
        ),
        (["Content-Length: 5", "Expect: 100-continue"], {}),
        (["Transfer-Encoding: chunked"], {"buffer": True, "route": ["path=/,buffer=false"]}),
    ],
)
async def test_other_uploads_reach_the_app_before_their_bodies(rig, lines, options):
    async def refuse(reader, writer):
        writer.write(b"HTTP/1.1 403 No\r\n%bConnection: close\r\n\r\n" % date_field())

    dispatcher = await scripted(rig, refuse, **options)
    assert await (await begin(rig, dispatcher, method="GET")).status() == 403
    client = await begin(rig, dispatcher, *lines)
    assert await client.status() == 403


@pytest.mark.parametrize("kind", ["application/octet-stream", "text/csv", "application/x-ndjson"])
async def test_a_chunked_body_that_ends_at_once_arrives_with_its_length(rig, kind):
    dispatcher, app = await rig.static("a")
    lines, body = ["Transfer-Encoding: chunked", f"Content-Type: {kind}"], chunk(b"a") + chunk(b"")
    assert await (await begin(rig, dispatcher, *lines, body=body)).status() == 200
    assert [(seen.headers["content-length"], seen.body) for seen in app.seen] == [("1", b"a")]


@pytest.mark.parametrize(
    ("early", "sidecar", "options"),
    [(5, False, {}), (3 * MIB, True, {}), (5 * MIB, False, {"buffer_disk": "16MiB"})],
    ids=["it pauses", "it pauses on disk", "it outgrows its share"],
)
async def test_a_chunked_body_that_goes_on_is_streamed_whole(rig, early, sidecar, options):
    dispatcher = await rig.dispatcher() if sidecar else None
    dispatcher, app = (
        (dispatcher, await rig.worker("a")) if sidecar else await rig.static("a", **options)
    )
    assert await (await begin(rig, dispatcher, method="GET")).status() == 200
    await until(lambda: not dispatcher.core.attempts.in_flight)
    client = await begin(rig, dispatcher, "Transfer-Encoding: chunked", body=chunk(NOISE[:early]))
    await until(lambda: dispatcher.core.attempts.in_flight)
    await client.send(chunk(NOISE[:MIB]) + chunk(b""))
    assert await client.status() == 200
    [_, seen] = app.seen
    assert seen.headers["transfer-encoding"] == "chunked"
    assert seen.body == NOISE[:early] + NOISE[:MIB]
    await nothing_held(rig, dispatcher)


@pytest.mark.parametrize("size", [0, 5, 200_000, 5 * MIB])
async def test_a_buffered_chunked_upload_arrives_with_its_length(rig, size):
    dispatcher, app = await one_slot(rig, buffer=True)
    client = await begin(rig, dispatcher, "Transfer-Encoding: chunked", "Expect: 100-continue")
    assert await client.status() == 100
    for at in range(0, size, 70_001):
        await client.send(chunk(NOISE[at : min(at + 70_001, size)]))
    await client.send(b"0\r\nChecksum: 1\r\n\r\n")
    assert await client.status() == 200
    [seen] = app.seen
    assert (seen.headers["content-length"], seen.body) == (str(size), NOISE[:size])
    assert not {"transfer-encoding", "expect"} & seen.headers.keys()


async def test_an_upload_on_disk_can_be_sent_again(rig):
    dispatcher, *apps = await rig.static("a", "b", buffer=True, policy="round-robin")
    apps[0].fault = "drop"
    for _ in apps:
        assert (await ask(dispatcher.address, "/", "PUT", NOISE[: 5 * MIB])).text == "b"
    assert apps[0].seen
    assert {seen.body for seen in rig.seen} == {NOISE[: 5 * MIB]}
    await nothing_held(rig, dispatcher)


@pytest.mark.parametrize(("size", "options"), [(300_000, {}), (5 * MIB, {"buffer": True})])
async def test_a_client_that_gives_up_leaves_the_queue(rig, size, options):
    dispatcher, app = await one_slot(rig, **options)
    first = rig.begin(dispatcher, "/?hold=x")
    await until(lambda: app.running)
    leaver = rig.begin(dispatcher, "/left", "POST", NOISE[:size])
    async with asyncio.timeout(20):
        while not await rig.metric(dispatcher, "jiq_requests_waiting"):
            await asyncio.sleep(0.01)
    await cancel(leaver)
    await nothing_held(rig, dispatcher)
    rig.gates["x"].set()
    assert (await first).status == (await ask(dispatcher.address)).status == 200
    assert [seen.target for seen in app.seen] == ["/?hold=x", "/"]


@pytest.mark.parametrize("options", [{}, {"buffer": True}])
async def test_a_body_that_is_too_large_gets_413(rig, options):
    routes = ["path=/large,max-body-size=1MB", "path=/any,max-body-size=0"]
    dispatcher, app = await rig.static("a", max_body_size="1KiB", route=routes, **options)
    announced = await begin(rig, dispatcher, "Content-Length: 1025", "Expect: 100-continue")
    assert await announced.status() == 413
    at_once = await begin(rig, dispatcher, "Transfer-Encoding: chunked", body=chunk(bytes(1025)))
    assert await at_once.status() == 413
    later = await begin(rig, dispatcher, "Transfer-Encoding: chunked", body=chunk(bytes(1024)))
    await until(lambda: dispatcher.driver.open_requests)
    await later.send(chunk(b"x") + chunk(b""))
    assert await later.status() == 413
    assert (await ask(dispatcher.address, "/large", "POST", bytes(1_000_001))).status == 413
    assert not app.seen
    for target, size in [("/", 1024), ("/large", 1_000_000), ("/any", 1_000_001)]:
        assert (await ask(dispatcher.address, target, "POST", bytes(size))).status == 200
    await nothing_held(rig, dispatcher)


async def test_clients_that_do_not_read_hold_no_slot(rig):
    dispatcher, app = await one_slot(rig, buffer=True)
    lines = (f"Content-Length: {len(NOISE)}",)
    idle = [await begin(rig, dispatcher, *lines, target="/?echo", body=NOISE) for _ in range(2)]
    await until(lambda: len(app.seen) == 2 and not dispatcher.driver.open_requests)
    assert (await ask(dispatcher.address)).status == 200
    await held(rig, dispatcher, lambda size: size > 30 * MIB, where="disk")
    await held(rig, dispatcher, lambda size: size <= 2 * MIB, where="memory")
    idle[0].writer.transport.abort()
    assert await idle[1].status() == 200
    assert await idle[1].reader.readexactly(len(NOISE)) == NOISE
    await idle[1].send(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")
    assert await idle[1].status() == 200
    await nothing_held(rig, dispatcher)


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("disk", ["4GiB", "12MiB", "0", "failing"])
async def test_a_response_comes_whole_whatever_room_there_is(rig, monkeypatch, disk):
    async def answer(reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        writer.write(chunk(NOISE) + b"0\r\nChecksum: 1\r\n\r\n")
        await writer.drain()

    if disk == "failing":
        monkeypatch.setattr(os, "pwritev", full_disk)
    limit = "1GiB" if disk == "failing" else disk
    dispatcher = await scripted(rig, answer, buffer=True, buffer_memory="4MiB", buffer_disk=limit)
    client = await begin(rig, dispatcher, method="GET")
    await held(rig, dispatcher, lambda size: size > MIB)
    assert await client.status() == 200
    body, spool = bytearray(), dispatcher.driver.spool
    while size := int(await client.reader.readline(), 16):
        body += (await client.reader.readexactly(size + 2))[:-2]
        assert min(spool.memory.free, spool.disk.free) >= 0
    assert body == NOISE
    assert await client.head() == b"Checksum: 1\r\n\r\n"
    await nothing_held(rig, dispatcher)


async def test_events_flow_at_once_under_buffer(rig):
    async def events(reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        for name in "ab":
            await rig.gates[name].wait()
            writer.write(b"data: %b\n\n" % name.encode())
        await reader.read()

    client = await begin(rig, await scripted(rig, events, buffer=True), method="GET")
    assert await client.status() == 200
    for name in "ab":
        rig.gates[name].set()
        await asyncio.wait_for(client.reader.readuntil(b"data: %b\n\n" % name.encode()), 30)


async def test_a_buffered_response_that_breaks_off_does_not_look_whole(rig):
    async def broken(reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunk(NOISE))
        await writer.drain()

    dispatcher = await scripted(rig, broken, buffer=True)
    client = await begin(rig, dispatcher, method="GET")
    await until(lambda: dispatcher.driver.counters.failures)
    assert not (await client.reader.read()).endswith(b"\r\n0\r\n\r\n")
    await nothing_held(rig, dispatcher)


async def test_an_upload_beyond_the_budget_gets_503(rig, caplog):
    dispatcher, app = await rig.static("a", buffer=True, buffer_disk="3MiB")
    announced = await begin(rig, dispatcher, f"Content-Length: {4 * MIB}")
    endless = await begin(rig, dispatcher, "Transfer-Encoding: chunked", body=chunk(NOISE))
    for client in (announced, endless):
        head = await client.head()
        assert head.startswith(b"HTTP/1.1 503") and b"Retry-After" in head
        assert b"no room" in await client.reader.readline()
    assert "--buffer-disk" in caplog.text and not app.seen
    assert await rig.metric(dispatcher, "jiq_rejected_requests_total", reason="buffer_full") == 2
    await nothing_held(rig, dispatcher)


async def test_a_full_disk_refuses_only_what_needs_it(rig, monkeypatch, caplog):
    monkeypatch.setattr(os, "pwritev", full_disk)
    dispatcher, app = await rig.static("a", buffer=True, buffer_memory="16MiB")
    assert (await ask(dispatcher.address, "/", "POST", NOISE[: 6 * MIB])).status == 200
    assert app.seen[-1].body == NOISE[: 6 * MIB]
    large = await begin(rig, dispatcher, f"Content-Length: {9 * MIB}", body=NOISE[: 8 * MIB])
    assert await large.status() == 503
    assert "No space left" in caplog.text
    assert (await ask(dispatcher.address, "/", "POST", NOISE[:MIB])).status == 200
    await nothing_held(rig, dispatcher)


async def test_a_stuck_disk_stalls_nobody_else_and_fills_no_memory(rig, monkeypatch):
    write, unstuck = os.pwritev, threading.Event()
    rig.callback(unstuck.set)
    monkeypatch.setattr(os, "pwritev", lambda *given: unstuck.wait(30) and write(*given))
    dispatcher, app = await rig.static("a", buffer=True)
    large = rig.begin(dispatcher, "/", "POST", NOISE)
    await held(rig, dispatcher, lambda size: size > 8 * MIB, where="memory")
    for _ in range(20):
        assert (await ask(dispatcher.address, "/", "POST", NOISE[:500_000])).status == 200
    assert await rig.metric(dispatcher, "jiq_buffered_bytes", where="memory") < 9 * MIB
    unstuck.set()
    assert (await large).status == 200
    assert app.seen[-1].body == NOISE


@pytest.mark.parametrize("disk", ["8MiB", "0"])
async def test_slow_senders_give_way_when_the_budget_is_used_up(rig, disk):
    options = {"buffer_disk": disk, "buffer_memory": "2MiB" if disk != "0" else "9.15MiB"}
    dispatcher, _ = await rig.static("a", buffer=True, **options)
    for count in range(1, 5):
        await begin(rig, dispatcher, f"Content-Length: {3 * MIB}", body=NOISE[: 2 * MIB])
        await held(rig, dispatcher, lambda size, count=count: size == count * 2 * MIB)
    # One that is smaller than they are need not wait; a larger one does, until they look slow.
    assert (await ask(dispatcher.address, "/", "POST", NOISE[: MIB + MIB // 2])).status == 200
    async with asyncio.timeout(20):
        while (await ask(dispatcher.address, "/", "POST", NOISE[: 7 * MIB])).status != 200:
            await asyncio.sleep(0.2)


async def test_temporary_files_have_no_name_and_are_private(rig, tmp_path):
    (folder := tmp_path / "spool").mkdir()
    dispatcher, _ = await rig.static("a", buffer=True, buffer_dir=folder)
    await begin(rig, dispatcher, f"Content-Length: {9 * MIB}", body=NOISE[: 3 * MIB])

    def open_files():
        paths = [entry.path for entry in os.scandir("/proc/self/fd")]
        return [os.stat(p) for p in paths if os.path.realpath(p).startswith(str(folder))]

    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("there is no /proc")
    await until(open_files)
    [file] = open_files()
    assert (file.st_nlink, file.st_mode & 0o77, os.listdir(folder)) == (0, 0, [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"buffer_dir": "/proc"}, "--buffer-dir"),
        ({"buffer_memory": "1k"}, "2MiB or more"),
        ({"max_body_size": "ten"}, "not a size"),
        ({"route": ["path=/a,buffer=yes"]}, "true or false"),
        ({"route": ["path=/a,max-body-size"]}, "not a size"),
    ],
)
async def test_mistakes_are_named(rig, options, words):
    with pytest.raises(UsageError, match=words):
        await rig.static("a", **options)


async def test_http2_streams_are_buffered_and_limited_too(rig, tmp_path):
    dispatcher, app = await one_slot(rig, buffer=True, max_body_size="12MiB")

    async def upload(body):
        command = [need_program("curl"), "-sS", "--noproxy", "*", "--http2-prior-knowledge"]
        command += ["-T-", "-XPOST", "-o", tmp_path / "answer", "-w", "%{http_code}"]
        command += ["--limit-rate", "50M", f"http://{dispatcher.address}/?echo"]
        curl = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)
        return int((await curl.communicate(body))[0])

    assert await upload(NOISE[: 12 * MIB]) == 200
    assert (tmp_path / "answer").read_bytes() == NOISE[: 12 * MIB]
    assert app.seen[0].headers["content-length"] == str(12 * MIB)
    assert await upload(NOISE[: 12 * MIB + 1]) == 413
    await nothing_held(rig, dispatcher)
