"""Usage, from the servers' answers through the access log and the metrics to `jiq usage`."""

import asyncio
import csv
import gzip
import io
import json
import os
import re
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from jiq_common.http import access_log
from jiq_dispatcher.stats.tenants import MAX_PAIRS, TenantTotals
from tests.support.command import complaint, jiq, jiq_json
from tests.support.dispatching import ask, until
from tests.support.inference import CHAT, Server, chat
from tests.support.programs import ROOT
from tests.support.scripted_model import Model, ScriptedServer, call_for, tokens_of
from tests.support.tenants import bearer, tenants

MODEL = 'mod"èl 模 x=1'
USAGE = {"prompt_tokens": 11, "completion_tokens": 7, "prompt_tokens_details": {"cached_tokens": 3}}
COUNTS = ("requests", "refused", "prompt_tokens", "cached_tokens", "completion_tokens")


class Counting(Server):
    """As vLLM does, it ends a stream with the usage only if it is asked to."""

    models = (MODEL,)

    async def _handle(self, request):
        if request.path != CHAT:
            return await super()._handle(request)
        call = json.loads(await request.content.read())
        if not call.get("stream"):
            return web.json_response({"choices": [], "usage": USAGE})
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        events = [{"choices": [{"delta": {"content": word}}]} for word in "ab"]
        if call.get("stream_options", {}).get("include_usage"):
            events.append({"choices": [], "usage": USAGE})
        if "hold" in request.query:  # as Ollama's completions have it
            events[0]["usage"] = {"prompt_tokens": 0, "completion_tokens": 0}
        for event in events:
            await response.write(b"data: %b\n\n" % json.dumps(event).encode())
            if "hold" in request.query:
                await asyncio.Future()
        await response.write(b"data: [DONE]\n\n")
        return response


def line(time, tenant="a", model="m", **more):
    counts = {
        "prompt_tokens": 1000,
        "cached_tokens": 10,
        "completion_tokens": 1,
        "estimated": False,
    }
    entry = {"time": time, "worker": "w", "tenant": tenant, "model": model, **counts, **more}
    return json.dumps(entry) + "\n"


def summed(*arguments):
    rows = jiq_json("usage", *arguments)["rows"]
    return {(row["period"], row["tenant"], row["model"]): row["requests"] for row in rows}


@pytest.mark.parametrize("format", access_log.FORMATS)
async def test_the_log_and_the_metrics_have_what_the_server_reported(rig, format):
    server, log = Counting(rig, "s"), rig.directory / "log"
    await server.start()
    rig.push_async_callback(server.stop)
    dispatcher = await rig.dispatcher(
        api="openai",
        backend=[server.url],
        batch_path="/batch",
        tenants=tenants(a={}, b={}),
        aliases={"chat": MODEL},
        access_log=log,
        access_log_format=format,
    )

    async def call(name, body, target=CHAT):
        headers = bearer(name) | {"Content-Type": "application/json"}
        return (await ask(dispatcher.address, target, "POST", body, headers)).text

    assert "usage" in await call("a", chat("chat"))
    assert "usage" in await call(
        "a", chat(MODEL, stream=True, stream_options={"include_usage": True})
    )
    for options in ({}, {"stream_options": {"include_usage": False}}, {"stream_options": None}):
        text = await call("a", chat("chat", stream=True, **options))
        assert "usage" not in text and text.count("content") == 2 and "[DONE]" in text
    await call("a", json.dumps([{"path": CHAT, "json": {"model": "chat"}}]).encode(), "/batch")
    await call("a", chat("unknown"))
    await call("nobody", chat("chat"))
    url, body = f"http://{dispatcher.address}{CHAT}?hold", chat("chat", "x" * 394, stream=True)
    async with aiohttp.request("POST", url, data=body, headers=bearer("b")) as response:
        await response.content.readline()
    await until(lambda: log.read_text().count("\n") == 10)

    report = jiq_json("usage", log)
    rows = {(row["tenant"], row["model"]): row for row in report["rows"]}
    assert {key: [row[name] for name in COUNTS] for key, row in rows.items()} == {
        ("a", None): [1, 1, 0, 0, 0],
        ("a", MODEL): [6, 0, 66, 18, 42],
        ("b", MODEL): [1, 0, 100, 0, 1],
    }
    assert [row["estimated_tokens"] for row in rows.values()] == [0, 0, 101]
    assert (report["other_lines"], report["unreadable_lines"]) == (2, 0)
    assert [len(re.findall(r"~\d", row)) for row in jiq("usage", log).stdout.splitlines()[1:5]] == [
        0,
        0,
        2,
        2,
    ]

    for name, labels, value in [
        ("tokens", {"tenant": "a", "model": MODEL, "kind": "prompt"}, 66),
        ("tokens", {"tenant": "a", "kind": "cached"}, 18),
        ("tokens", {"kind": "completion"}, 43),
        ("estimated_tokens", {}, 101),
        ("requests", {"tenant": "a", "outcome": "ok"}, 6),
        ("requests", {"model": "(none)", "outcome": "unknown_model"}, 1),
        ("requests", {"tenant": "b", "outcome": "client_left"}, 1),
    ]:
        assert await rig.metric(dispatcher, f"jiq_tenant_{name}_total", **labels) == value


class KeyedServer(ScriptedServer):
    async def _handle(self, request):
        if request.headers.get("Authorization") != "Bearer servers":
            return web.Response(status=401)
        return await super()._handle(request)


async def test_a_stream_that_moves_between_servers_with_a_key_counts_once(rig, fleet, monkeypatch):
    monkeypatch.setattr("tests.inference.conftest.Server", KeyedServer)
    (key := rig.directory / "key").write_text("servers")
    log = rig.directory / "log"
    options = {"tenants": tenants(a={}), "aliases": "chat=m", "access_log": log}
    dispatcher, x, y = await fleet(options=options, both={"api_key_file": key}, x=["m"], y=["m"])
    x.faults = y.faults = [4]
    rig.gates["questions"].set()
    call = call_for(CHAT, model="chat")
    answer = await ask(dispatcher.address, CHAT, "POST", json.dumps(call).encode(), bearer("a"))
    assert "[DONE]" in answer.text and "usage" not in answer.text
    await until(log.read_text)
    assert "moves=1" in log.read_text()
    total = jiq_json("usage", log)["total"]
    prompt, completion = len(tokens_of(Model().render(call))), len(tokens_of(Model().text))
    assert [total[name] for name in COUNTS] == [1, 0, prompt, 0, completion]


def test_the_metrics_have_a_bounded_number_of_series():
    totals = TenantTotals()
    for number in range(10_000):
        totals.add(f"t{number}", "m", "ok")
    assert len(totals.by_pair) == MAX_PAIRS + 1
    assert sum(each.outcomes["ok"] for each in totals.by_pair.values()) == 10_000
    totals.keep_only({"t1"})
    totals.add("new", "m", "ok")
    assert {tenant for tenant, _ in totals.by_pair} == {"t1", "new", "(other)"}


def test_logs_are_summed_by_month_or_day_in_utc(tmp_path):
    plain, packed = tmp_path / "log", tmp_path / "log.1.gz"
    plain.write_text(
        line("2026-01-31T23:59:59.999999Z")
        + "dispatcher-1  | "
        + line("2026-02-01T00:30:00+01:00")
        + line("2026-02-01T00:00:00Z", "b")
    )
    packed.write_bytes(gzip.compress(line("2026-01-05T10:00:00Z").encode()))
    logs = (plain, packed, tmp_path / "." / "log")
    assert summed(*logs) == {("2026-01", "a", "m"): 3, ("2026-02", "b", "m"): 1}
    assert summed(*logs, "--by", "day", "--since", "2026-01-06", "--until", "2026-01") == {
        ("2026-01-31", "a", "m"): 2
    }
    total = jiq("usage", *logs).stdout.splitlines()[-1]
    assert total.split() == ["total", "4", "0", "4,000", "40", "4"]


def test_csv_keeps_names_as_text_and_warnings_apart(tmp_path):
    (log := tmp_path / "log").write_text(
        line("2026-01-01T00:00:00Z", model='=A1,"\x1b', dropped=5)
        + line("2026-01-01T00:00:00Z")[:30]
        + "\n"
        + line("2026-01-01T00:00:00Z", prompt_tokens=-1)
    )
    outcome = jiq("usage", log, "--csv")
    [row] = csv.DictReader(io.StringIO(outcome.stdout))
    assert (row["model"], row["prompt_tokens"]) == ("'=A1,\"\\x1b", "1000")
    assert "dropped 5 lines" in outcome.stderr
    assert f"2 lines could not be read, first at {log}, line 2" in outcome.stderr


def test_older_logs_are_read_and_other_files_are_refused():
    for log in (ROOT / "tests" / "releases" / "0.2.0").glob("*.log"):
        outcome = jiq("usage", log)
        assert outcome.status == 0 and "no tenant or model is named" in outcome.stderr
    assert "is no access log" in complaint("usage", ROOT / "pyproject.toml")
    assert "is no date" in complaint("usage", "log", "--since", "01/02/2026")


@pytest.mark.parametrize("format", access_log.FORMATS)
async def test_lines_that_a_full_disk_lost_are_reported(tmp_path, monkeypatch, format):
    disk = {"free": 30}

    def write_while_room(descriptor, data):
        if not disk["free"]:
            raise OSError(28, "No space left on device")
        written = os.write(descriptor, data[: disk["free"]])
        disk["free"] -= written
        return written

    path = tmp_path / "log"
    log = access_log.AccessLog(path, format)
    monkeypatch.setattr(access_log, "os", SimpleNamespace(write=write_while_room, close=os.close))
    for _ in range(3):
        log.record_refusal("203.0.113.9", 400, "malformed")
    await until(lambda: log.dropped)
    disk["free"] = 10**6
    for _ in range(2):
        log.record_refusal("203.0.113.9", 400, "malformed")
    log.close()
    report = jiq_json("usage", path)
    assert report["dropped_lines"] == log.dropped == 5 - report["other_lines"]
    assert report["unreadable_lines"] == 1
