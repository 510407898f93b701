"""Why a request failed, in the access log and in Proxy-Status."""

import json
import re
from contextlib import suppress
from types import SimpleNamespace

import http_sf
import pytest

from jiq_common import causes
from tests.support.dispatching import ask, until
from tests.support.programs import ROOT

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
PARENT = f"00-{TRACE}-00f067aa0ba902b7-01"


@pytest.fixture
def log(tmp_path):
    return {"access_log": str(tmp_path / "log"), "access_log_format": "json"}


async def lines(log, count):
    def read():
        with open(log["access_log"]) as file:
            return [json.loads(line) for line in file if line.endswith("\n")]

    await until(lambda: len(read()) >= count)
    return read()


def proxy_status(answer):
    [(name, parameters)] = http_sf.parse(answer.headers["Proxy-Status"].encode(), tltype="list")
    return str(name), str(parameters["error"]), parameters["details"]


async def test_two_503s_differ_and_the_apps_own_has_no_reason(rig, log):
    routes = ["path=/none,pool=none", "path=/slow,queue-timeout=10ms"]
    dispatcher = await rig.dispatcher(route=routes, name="d", **log)
    app = await rig.worker("a", strict=True)
    await until(lambda: rig.tokens())
    own = await ask(dispatcher.address, "/?status=503")
    rig.begin(dispatcher, "/?hold=gate")
    await until(lambda: app.running)
    answers = [await ask(dispatcher.address, path) for path in ("/none", "/slow")]
    assert "Proxy-Status" not in own.headers
    assert list(map(proxy_status, answers)) == [
        ("jiq", "destination_unavailable", "no_worker"),
        ("jiq", "connection_limit_reached", "queue_timeout"),
    ]
    keys = ("status", "reason", "pool", "route", "dispatcher")
    assert [[line[key] for key in keys] for line in await lines(log, 3)] == [
        [503, None, "(any)", None, "d"],
        [503, "no_worker", "none", 1, "d"],
        [503, "queue_timeout", "(any)", 2, "d"],
    ]


async def test_a_response_that_breaks_off_is_no_plain_200_at_either_hop(rig, log, tmp_path):
    dispatcher = await rig.dispatcher(name="d", **log)
    sidecar_log = {"access_log": str(tmp_path / "sidecar")}
    app = await rig.worker("a", sidecar_log=sidecar_log["access_log"], sidecar_log_format="json")
    app.fault = "cut"
    with suppress(ConnectionError):
        await ask(dispatcher.address, headers={"traceparent": PARENT})
    for [line] in [await lines(log, 1), await lines(sidecar_log, 1)]:
        told = [line[key] for key in ("status", "reason", "dispatcher", "trace_id")]
        assert told == [200, "broken", "d", TRACE]
        assert 0 < line["first_byte"] <= line["duration"]


async def test_a_sidecars_error_has_its_reason_and_an_apps_relayed_one_has_none(rig, log):
    inner, stopped = await rig.static("stopped", wait_for_worker=0)
    await stopped.stop()
    dispatcher = await rig.dispatcher(route=["path=/a,pool=a", "path=/b,pool=b"], **log)
    await rig.worker("a", [dispatcher], label=["a"], response_timeout="50ms")
    behind = SimpleNamespace(url=f"http://{inner.address}")
    await rig.worker("b", [dispatcher], behind, label=["b"])
    answers = [await ask(dispatcher.address, path) for path in ("/a?hold=gate", "/b")]
    assert [proxy_status(each)[2] for each in answers] == ["timed_out", "no_worker"]
    assert not any("jiq-cause" in each.headers for each in answers)
    assert [line["reason"] for line in await lines(log, 2)] == ["timed_out", None]


@pytest.mark.parametrize(
    ("header", "trace_id"),
    [
        (PARENT, TRACE),
        (f"01{PARENT[2:]}-more", TRACE),
        (f"{PARENT}-more", None),
        (PARENT.upper(), None),
        (PARENT.replace(TRACE, "0" * 32), None),
        (f"ff{PARENT[2:]}", None),
    ],
)
async def test_only_a_valid_traceparent_gives_a_trace_id(rig, log, header, trace_id):
    dispatcher, app = await rig.static("a", **log)
    await ask(dispatcher.address, headers={"traceparent": header})
    assert (await lines(log, 1))[0]["trace_id"] == trace_id
    assert app.seen[0].headers["traceparent"] == header


async def test_the_docs_explain_every_key_and_reason(rig, log):
    dispatcher, _ = await rig.static("a", **log)
    refusal = await ask(dispatcher.address, headers={"Bad Name": "x"})
    assert proxy_status(refusal) == ("jiq", "http_request_error", "malformed")
    await ask(dispatcher.address)
    refused, served = await lines(log, 2)
    page = (ROOT / "docs" / "reference" / "monitoring.md").read_text()
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]+", page, re.MULTILINE)))
    words = {word for name, word in vars(causes).items() if name.isupper() and type(word) is str}
    # These judge an answer of the app's own, or the lack of a client, and no log line has them.
    words -= {"complete", "ok", "status_5xx", "declined", "abandoned", "unanswered"}
    assert refused.keys() == served.keys() and {*served, *words} <= set(listed)
