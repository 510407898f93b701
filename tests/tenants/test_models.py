"""What a key opens before inference servers, and aliases."""

import asyncio
import gzip
import json

import anthropic
import openai
import pytest

from jiq_common.core.model.tenant import Tenant
from jiq_dispatcher.tenants.names import as_seen_by, may_name
from tests.support.command import jiq_json
from tests.support.dispatching import ask, until
from tests.support.inference import CHAT, Server, chat
from tests.support.tenants import bearer, tenants

TABLE = tenants(free={}, kept={"models": ["chat", "small"]})
ALIASES = {"chat": "large", "Next.One": "absent"}


async def call(dispatcher, name, body, target=CHAT, **headers):
    return await ask(dispatcher.address, target, "POST", body, bearer(name) | headers)


async def listed(dispatcher, name):
    answer = await ask(dispatcher.address, "/v1/models", headers=bearer(name))
    return [each["id"] for each in json.loads(answer.body)["data"]]


async def test_servers_get_their_own_key_and_tenants_only_their_models(rig, fleet):
    (file := rig.directory / "key").write_text("servers\n")
    options = {"tenants": TABLE, "aliases": ALIASES, "route": ["path=/open,public"]}
    dispatcher, a, b = await fleet(
        options=options, both={"api_key_file": file}, key="servers", a=["small"], b=["large"]
    )
    assert await listed(dispatcher, "free") == ["chat", "large", "small"]
    assert await listed(dispatcher, "kept") == ["chat", "small"]
    for name, status in [("chat", 200), ("large", 404)]:
        answer = await ask(dispatcher.address, f"/v1/models/{name}", headers=bearer("kept"))
        assert answer.status == status

    assert (await call(dispatcher, "kept", chat("small"), **{"x-api-key": "other"})).text == "a"
    assert (await call(dispatcher, "kept", chat("chat"))).text == "b"
    assert (await call(dispatcher, "free", chat("large"))).text == "b"
    assert json.loads(a.seen[0].body) == json.loads(chat("small"))
    assert json.loads(b.seen[0].body) == json.loads(chat("large"))
    for seen in rig.seen:
        assert seen.headers["authorization"] == "Bearer servers"
        assert not {"x-api-key", "jiq-keyed"} & set(seen.headers)
    barred, absent = [await call(dispatcher, "kept", chat(name)) for name in ("large", "other")]
    assert (barred.status, barred.text) == (404, absent.text.replace("other", "large"))
    assert "the model 'large' is unknown or not open to you" in barred.text

    await ask(dispatcher.address, "/open", headers=bearer("free") | {"jiq-keyed": "1"})
    assert len(rig.seen) == 4 and "authorization" not in rig.seen[-1].headers


async def test_a_sidecar_gives_its_server_the_key_that_only_it_has(rig):
    (file := rig.directory / "key").write_text("own")
    dispatcher = await rig.dispatcher(api="openai", tenants=TABLE)
    server = Server(rig, "a")
    server.models, server.key = ["small"], "own"
    await server.start()
    rig.push_async_callback(server.stop)
    await rig.worker("a", app=server, api="openai", api_key_file=file)
    assert await listed(dispatcher, "kept") == ["small"]
    await call(dispatcher, "kept", chat("small"))
    assert server.seen[0].headers["authorization"] == "Bearer own"


async def test_a_key_opens_only_metered_calls_that_name_their_model(rig, fleet):
    options = {"tenants": TABLE, "batch_path": "/batch"}
    dispatcher, _ = await fleet(options=options, a=["small", "large"])
    for method, target in [
        *(("GET", path) for path in ("/slots", "/metrics", "/api/tags", CHAT, "/v1/responses/..")),
        *(("POST", path) for path in ("/completion", "/v1/load_lora_adapter", "/api/pull")),
        *(("POST", path) for path in (f"{CHAT}/", f"{CHAT}/../../../sleep", f"/{CHAT}")),
        ("DELETE", "/api/delete"),
        ("POST", "/v1/models"),
    ]:
        answer = await ask(dispatcher.address, target, method, chat("small"), bearer("free"))
        assert answer.status == 403 and "error" in json.loads(answer.body), target
    upgrade = {"Connection": "upgrade, close", "Upgrade": "websocket"}
    assert (await call(dispatcher, "free", chat("small"), **upgrade)).status == 403

    form = {"Content-Type": "multipart/form-data; boundary=b"}
    part = b'--b\r\nContent-Disposition: form-data; name="model"\r\n\r\nsmall\r\n--b--\r\n'
    for status, body, target, headers in [
        (400, b"", CHAT, {}),
        (400, b'{"messages": []}', f"{CHAT}?model=small", {}),
        (400, b'{"model": "small", "MODEL": "large"}', CHAT, {}),
        (400, chat("small", Stream=True), CHAT, {}),
        (400, rb'{"model": "small", "me\u017fsages": []}', CHAT, {}),
        (400, gzip.compress(chat("small", x=[{}] * 500_000)), CHAT, {"Content-Encoding": "gzip"}),
        (403, chat("small", n=2), "/v1/responses", {}),
        (400, chat("large") + b"\r\n" + part, CHAT, form),
        (404, b'{"model": "small", "model": "large"}', CHAT, {}),
        (404, gzip.compress(chat("large")), CHAT, {"Content-Encoding": "gzip"}),
        (404, chat("large"), "/v1/messages/count_tokens", {}),
        (403, chat("small", lora_path="large"), CHAT, {}),
        (403, chat("small", background=True), "/v1/responses", {}),
    ]:
        assert (await call(dispatcher, "kept", body, target, **headers)).status == status, body

    tasks = [{"path": "/slots"}, {"path": CHAT, "json": {"model": "large"}}]
    tasks.append({"path": CHAT, "json": {"model": "small"}})
    as_json = {"Content-Type": "application/json"}
    results = await call(dispatcher, "kept", json.dumps(tasks).encode(), "/batch", **as_json)
    assert [each["status"] for each in json.loads(results.body)] == [403, 404, 200]
    assert len(rig.seen) == 1


async def test_a_server_gets_a_call_only_as_it_was_checked(rig, fleet):
    dispatcher, a = await fleet(options={"tenants": TABLE}, a=["small", "large"])
    twice = b'{"model": "large", "stream": true, "model": "small", "stream": null}'
    await call(dispatcher, "kept", twice)
    assert a.seen[0].body == b'{"model":"small","stream":null}'
    options = {"include_usage": True, "Include_Usage": False}
    await call(dispatcher, "kept", chat("small", stream=True, stream_options=options))
    assert json.loads(a.seen[1].body)["stream_options"] == {"include_usage": True}


def test_ollamas_default_tag_may_be_left_out_but_leads_past_no_alias():
    caller, aliases = Tenant("a", models=frozenset({"llama", "chat"})), {"chat": "qwen"}
    entries = {name: {"id": name} for name in ("llama:latest", "chat:latest", "qwen:latest")}
    assert set(as_seen_by(caller, aliases, entries)) == {"llama:latest", "chat"}
    names = ("llama", "llama:latest", "llama:70b", "chat", "chat:latest", "qwen")
    assert [name for name in names if may_name(caller, name, aliases)] == [*names[:2], "chat"]


async def test_the_stock_clients_raise_their_own_errors(rig):
    dispatcher = await rig.dispatcher(api="openai", tenants=TABLE)
    url = f"http://{dispatcher.address}"
    async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="wrong") as client:
        with pytest.raises(openai.AuthenticationError) as refusal:
            await client.models.list()
        assert refusal.value.code == "invalid_api_key"
        with pytest.raises(openai.PermissionDeniedError):
            await client.with_options(api_key="key-of-free").files.list()
    async with anthropic.AsyncAnthropic(base_url=url, api_key="wrong") as client:
        with pytest.raises(anthropic.AuthenticationError) as refusal:
            await client.messages.create(model="small", messages=[], max_tokens=1)
        assert refusal.value.body["error"]["type"] == "authentication_error"


async def test_an_alias_moves_to_another_model_with_no_request_failing(rig, fleet):
    dispatcher, old, new = await fleet(options={"aliases": "chat=v1"}, old=["v1"], new=["v2"])

    def begin(*texts, target=CHAT):
        return rig.begin(dispatcher, target, "POST", chat("chat", *texts))

    held = begin(target=f"{CHAT}?hold=x")
    await until(lambda: old.running)
    calls = [begin() for _ in range(10)]
    await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
    rig.reload(dispatcher, aliases="chat=v2")
    long = "long " * 400_000
    assert (await begin(long)).text == "new"
    rig.gates["x"].set()
    assert {answer.status for answer in await asyncio.gather(held, *calls)} == {200}
    assert (await held).text == "old"
    for server, model in [(old, "v1"), (new, "v2")]:
        assert {json.loads(seen.body)["model"] for seen in server.seen} == {model}
    assert json.loads(chat("v2", long)) in [json.loads(seen.body) for seen in new.seen]


@pytest.mark.parametrize("format", ["common", "json"])
async def test_a_list_of_the_models_is_no_refusal_in_the_usage(rig, fleet, format):
    log = rig.directory / "log"
    options = {"tenants": TABLE, "access_log": log, "access_log_format": format}
    dispatcher, _ = await fleet(options=options, a=["small"])
    await listed(dispatcher, "free")
    await call(dispatcher, "free", chat("other"))
    await until(lambda: log.read_text().count("\n") == 2)
    [row] = jiq_json("usage", log)["rows"]
    assert (row["requests"], row["refused"]) == (2, 1)
