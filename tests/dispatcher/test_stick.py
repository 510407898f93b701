"""Marks: what an app and a client each see, and where a value that is old or forged leads."""

import asyncio
import json
import re

import pytest
from aiohttp import web
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.cluster.tenants import hash_of
from jiq_common.control.security import Security
from jiq_common.core.model.worker import Worker, bare_hello
from jiq_common.errors import UsageError
from jiq_common.net.secret import create_secret, rotate_secret
from jiq_dispatcher.backends.plain import servers_of
from jiq_dispatcher.routes.route import parse_route
from jiq_dispatcher.routes.sources import Source
from jiq_dispatcher.sessions.fields import change_values
from jiq_dispatcher.sessions.marks import Marks, Scope, unmarked
from jiq_dispatcher.sessions.responses import MAX_IDS
from tests.support import dispatching
from tests.support.dispatching import App, ask, until
from tests.support.grpc_app import GrpcApp, stub_for

WORKER = Worker(0.0, bare_hello("http://10.0.0.5:8000", 0, "", []))
SCOPE = Scope(b"response", "team")
MCP = "Mcp-Session-Id"


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.binary(max_size=60), st.data())
def test_a_mark_holds_for_its_own_value_and_scope_alone(value, data):
    marks = Marks(Security(b"s" * 32))
    marked = marks.add(value, SCOPE, WORKER)
    assert unmarked(marked) == value and marks.holder(marked, SCOPE)
    at = data.draw(st.integers(0, len(marked) - 1))
    assert not marks.holder(marked[:at] + bytes([marked[at] ^ 1]) + marked[at + 1 :], SCOPE)
    assert not marks.holder(marked, Scope(b"response", "rival"))
    assert not marks.holder(marked, Scope(b"item", "team"))
    assert not Marks(Security(b"t" * 32)).holder(marked, SCOPE)


def test_with_no_secret_named_marks_outlast_a_restart_and_no_other_user_can_make_them(
    monkeypatch, tmp_path
):
    def started_by(user):
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / user))
        security = Security()
        security.ensure_secret(shared=False)
        return Marks(security)

    marked = started_by("ours").add(b"v", Scope(b"mcp"), WORKER)
    assert started_by("ours").holder(marked, Scope(b"mcp"))
    assert not started_by("theirs").holder(marked, Scope(b"mcp"))


def test_a_backend_is_the_same_when_dns_gives_it_a_sibling():
    [backend] = dispatching.settings("dispatcher", backend=["http://app.test:80"]).backends
    [alone] = servers_of(backend, ["10.0.0.1"], shared=False)
    first, second = servers_of(backend, ["10.0.0.1", "10.0.0.2"], shared=False)
    assert alone.identity == first.identity != second.identity


@pytest.mark.parametrize(
    ("source", "of_response", "line", "changed"),
    [
        ("cookie:s", False, "Cookie: a=s; s=1;xs=2; S=3; s=4", "Cookie: a=s; s=1!;xs=2; S=3; s=4!"),
        ("cookie:s", False, 'cookie:s = "1" ; s=', 'cookie:s = "1!" ; s='),
        ("cookie:s", False, "X-Cookie: s=1", "X-Cookie: s=1"),
        ("cookie:s", True, "set-cookie: s=a=b; Path=/; s=2", "set-cookie: s=a=b!; Path=/; s=2"),
        ("cookie:s", True, 'Set-Cookie: s=""; Max-Age=0', 'Set-Cookie: s=""; Max-Age=0'),
        ("cookie:s", True, "Set-Cookie: t=1; s=2", "Set-Cookie: t=1; s=2"),
        ("header:x-s", True, "X-S:  a b ", "X-S:  a b! "),
        ("header:s-bin", True, "s-bin: YQ", "s-bin: YSE="),
        ("header:s-bin", False, "s-bin: ?", "s-bin: ?"),
    ],
)
def test_only_the_value_changes(source, of_response, line, changed):
    kind, name = source.split(":")
    fields = f"A: 1\r\n{line}\r\nB: 2\r\n".encode()
    got = change_values(
        fields, Source(kind, name.encode()), lambda value: value + b"!", of_response=of_response
    )
    assert got.decode() == f"A: 1\r\n{changed}\r\nB: 2\r\n"


@pytest.mark.parametrize("given", ["query:s", "path", "cookie:", "header:Cookie", "header:Host"])
def test_a_route_sticks_only_by_what_an_app_can_issue(given):
    with pytest.raises(UsageError, match="cookie:NAME"):
        parse_route({"stick": given})


class Issuer(App):
    """It issues the cookie and the MCP session that the query names."""

    async def _handle(self, request):
        response = await super()._handle(request)
        if "sid" in request.query:
            response.set_cookie("sid", request.query["sid"])
        if "mcp" in request.query:
            response.headers[MCP] = request.query["mcp"]
        if request.path.startswith("/v1/"):
            made = {"object": "response", "id": "resp_1", "metadata": {"id": self.name}}
            return web.json_response(made | {"data": [{"id": "m"}]})
        return response


@pytest.fixture(autouse=True)
def issuers(monkeypatch):
    monkeypatch.setattr(dispatching, "App", Issuer)


async def cookie_from(dispatcher, path="/"):
    answer = await ask(dispatcher.address, f"{path}?sid=1")
    return answer.text, {"Cookie": answer.headers["Set-Cookie"].partition(";")[0]}


async def session_from(dispatcher, path="/mcp"):
    answer = await ask(dispatcher.address, f"{path}?mcp=1", "POST")
    return answer.text, {MCP: answer.headers[MCP]}


async def reached(dispatcher, headers, path="/"):
    answers = [await ask(dispatcher.address, path, headers=headers) for _ in range(6)]
    return {each.text if each.status == 200 else each.status for each in answers}


async def test_a_value_leads_back_unless_it_is_old_or_forged(rig):
    routes = ["path=/plain,priority=1", "stick=cookie:sid"]
    dispatcher, *_ = await rig.static("a", "b", policy="round-robin", route=routes)
    holder, cookie = await cookie_from(dispatcher)
    assert await reached(dispatcher, cookie) == {holder}
    assert await reached(dispatcher, cookie, "/plain") == {"a", "b"}
    renewed = await ask(dispatcher.address, "/plain?sid=1", headers=cookie)
    assert renewed.headers["Set-Cookie"].startswith(cookie["Cookie"])
    assert await reached(dispatcher, {"Cookie": "sid=1"}) == {"a", "b"}
    assert len(await reached(dispatcher, {"Cookie": "sid=1_jq" + "0" * 24})) == 1
    assert {seen.headers["cookie"] for seen in rig.seen[1:]} == {"sid=1"}

    rig.seen.clear()
    holder, session = await session_from(dispatcher)
    assert await reached(dispatcher, session, "/mcp") == {holder}
    assert await reached(dispatcher, {MCP: "1"}, "/mcp") == {"a", "b"}
    forged = await ask(dispatcher.address, "/mcp", headers={MCP: "2" + session[MCP][1:]})
    assert (forged.status, json.loads(forged.body)["error"]["code"]) == (404, -32001)
    assert [seen.headers["mcp-session-id"] for seen in rig.seen[1:]] == ["1"] * 12


async def test_a_value_of_one_pool_reaches_no_worker_of_it_by_another_route(rig):
    routes = [f"path=/{pool},pool={pool},stick=cookie:sid" for pool in "ab"]
    backends = [f"{name}={(await rig.app(name)).url}" for name in "ab"]
    dispatcher = await rig.dispatcher(backend=backends, route=routes)
    assert await reached(dispatcher, (await cookie_from(dispatcher, "/a"))[1], "/b") == {"b"}
    assert await reached(dispatcher, (await session_from(dispatcher, "/a"))[1], "/b") == {404}


async def test_only_a_get_at_the_sessions_own_path_needs_no_slot(rig):
    dispatcher, _ = await rig.static("a", slots=1, strict=True)
    headers = (await session_from(dispatcher))[1] | {"Accept": "text/event-stream"}
    rig.begin(dispatcher, "/?hold=x")
    await until(lambda: len(rig.seen) == 2)
    assert (await ask(dispatcher.address, "/mcp/", headers=headers)).status == 200
    rig.begin(dispatcher, "/costly", headers=headers)
    rig.begin(dispatcher, "/mcp", "POST", headers=headers)
    rig.begin(dispatcher, "/mcp", headers=headers | {MCP: "1"})
    await until(lambda: dispatcher.core.queue.size == 3)


@pytest.mark.parametrize("has_own", [False, True], ids=["the cluster's", "its own"])
async def test_a_session_and_the_rotation_of_a_secret(rig, has_own):
    create_secret(own := rig.directory / "sessions")
    options = {"session_secret_file": own} if has_own else {}
    ahead, *apps = await rig.static("a", "b", **options)
    behind = await rig.dispatcher(backend=[app.url for app in apps], **options)
    holder, old = await session_from(ahead)
    for step in (1, 2, 3):
        rotate_secret(rig.directory / "secret")
        rig.reload(ahead)
        assert await reached(ahead, old, "/mcp") == {holder if has_own or step < 3 else 404}
        for one, other in (ahead, behind), (behind, ahead):
            name, new = await session_from(one)
            assert await reached(other, new, "/mcp") == {name}
        rig.reload(behind)


async def test_a_dispatcher_gets_a_link_to_a_sessions_worker(rig, monkeypatch):
    monkeypatch.setattr("jiq_dispatcher.server.WAIT_FOR_WORKERS", 0.0)
    first = await rig.dispatcher()
    second = await rig.dispatcher(peer=[str(first.control_address)])
    options = {"links": 1, "dispatcher": [str(each.control_address) for each in (first, second)]}
    app = await rig.app("a")
    chosen = dispatching.settings(
        "worker", backend=[app.url], secret_file=rig.directory / "secret", **options
    )
    rig.background(dispatching.WorkerProcess(chosen, lambda: chosen).run())

    def linked():
        return [d for d in (first, second) if any(w.linked for w in d.core.workers.values())]

    await until(lambda: len(linked()) == 1)
    [issuer] = linked()
    _, session = await session_from(issuer)
    await until(lambda: len(linked()) == 2)
    assert await reached(second if issuer is first else first, session, "/mcp") == {"a"}


async def test_grpc_metadata_is_marked_in_heads_and_trailers(rig):
    def call(stub, value):
        echoed = stub.echo.with_call(b"", timeout=30, metadata=[("my-s-bin", value)])[1]
        [value] = {
            dict(each)["my-s-bin"]
            for each in (echoed.initial_metadata(), echoed.trailing_metadata())
        }
        return value

    apps = [rig.enter_context(GrpcApp()) for _ in range(2)]
    options = {"policy": "round-robin", "route": ["stick=header:my-s-bin"]}
    dispatcher = await rig.dispatcher(backend=[app.url for app in apps], **options)
    with stub_for(f"http://{dispatcher.address}") as stub:
        marked = await asyncio.to_thread(call, stub, b"\0\xff")
        assert marked != b"\0\xff"
        for _ in range(3):
            assert await asyncio.to_thread(call, stub, marked) == marked
    seen = sorted([each[0]["my-s-bin"] for each in app.seen] for app in apps)
    assert seen == [[], [b"\0\xff"] * 4]


async def test_a_tenant_reaches_only_its_own_stored_responses(rig):
    tenants = {name: {"keys": [hash_of(name)]} for name in ("ours", "theirs")}
    dispatcher, *_ = await rig.static("a", "b", api="openai", tenants=tenants)

    async def call(key, path="", method="POST", **fields):
        body = json.dumps({"model": "m", "input": "hi", **fields}).encode() * (method == "POST")
        headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
        answer = await ask(dispatcher.address, f"/v1/responses{path}", method, body, headers)
        return answer.status, json.loads(answer.body)

    _, made = await call("ours", request_id="resp_of_another")
    [first] = [seen for seen in rig.seen if seen.method == "POST"]
    assert b"request_id" not in first.body
    assert made["metadata"] == {"id": first.app} and re.fullmatch(r"resp_1_jq\w{24}", made["id"])
    assert await call("ours", f"/{made['id']}", "GET") == (200, made)
    assert await call("ours", previous_response_id=made["id"]) == (200, made)

    rig.seen.clear()
    for key, named in ("theirs", made["id"]), ("ours", "resp_1"):
        assert (await call(key, f"/{named}", "DELETE"))[0] == 404
        assert (await call(key, input=[{"id": named}]))[0] == 404
        assert (await call(key, conversation={"id": named}))[0] == 404
        status, answer = await call(key, previous_response_id=named)
        assert (status, answer["error"]["code"]) == (404, "previous_response_not_found")
    assert (await call("ours", input=[{"id": "x"}] * (MAX_IDS + 1)))[0] == 413
    assert not [seen for seen in rig.seen if seen.target.startswith("/v1/responses")]
