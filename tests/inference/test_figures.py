"""The time to the first token and the share of cache hits, wherever they are shown."""

import asyncio
import json
import re
import subprocess

import pytest
import yaml

from deploy.grafana.make_dashboards import dashboards
from jiq_cli.status.fleet import Fleet
from jiq_cli.status.view import view_of
from jiq_cli.status.watch import Watch
from jiq_dispatcher.inference.routing import MAX_TIMED_MODELS
from tests.support.dispatching import until
from tests.support.inference import CHAT, chat, post
from tests.support.programs import ROOT, need_program

FIRST = "jiq_inference_first_token_seconds"


async def test_the_first_token_is_the_first_byte_of_the_body(fleet, rig):
    dispatcher, a = await fleet(a=["m"])
    asking = rig.begin(dispatcher, CHAT + "?stream", "POST", chat("m"))
    await until(lambda: a.seen)
    assert await rig.metric(dispatcher, f"{FIRST}_count", model="m") == 0
    rig.gates["first"].set()
    async with asyncio.timeout(20):
        while not await rig.metric(dispatcher, f"{FIRST}_count", model="m"):
            pass
    assert not asking.done()
    rig.gates["rest"].set()
    await asking
    assert (await post(dispatcher, chat("m"), CHAT + "?status=400")).status == 400
    assert await rig.metric(dispatcher, f"{FIRST}_count", model="m") == 1


async def test_the_status_page_sums_the_dispatchers(fleet, rig):
    *dispatchers, _, _ = await fleet(2, a=["alpha"], b=["beta"])

    admins = [each.admin_address for each in dispatchers]
    admins = await rig.enter_async_context(Fleet(admins.copy, None))
    watch = Watch(admins)
    rig.background(watch.keep_looking())
    for dispatcher in dispatchers * 2:
        await post(dispatcher, chat("alpha", "the same " * 500))
    alpha, beta = view_of(await admins.states(), watch, 0)["models"]
    assert (alpha["name"], alpha["workers"]) == ("alpha", 1) and alpha["rate"] > 0
    assert 0 < alpha["first"] < 30 and (beta["name"], beta["first"]) == ("beta", None)
    await until(lambda: sum(each["requests"] for each in watch.history.race()) == 4)
    assert watch.history.race()[0]["cached_share"] == pytest.approx(0.75)


async def test_labels_are_few_whatever_servers_list_and_clients_ask(fleet, rig):
    dispatcher, _ = await fleet(a=[f'adapter "{number}"' for number in range(100)])
    for name in ('adapter "99"', "made-up"):
        await post(dispatcher, chat(name))
    _, text = await rig.admin(dispatcher, "GET", "/metrics")
    assert text.count(f"{FIRST}_count") == MAX_TIMED_MODELS + 1 and "made-up" not in text
    assert await rig.metric(dispatcher, f"{FIRST}_count") == 1


async def test_the_docs_and_the_dashboard_name_what_is_exported(rig, tmp_path):
    _, text = await rig.admin(await rig.dispatcher(api="openai"), "GET", "/metrics")
    exported = set(re.findall(r"# TYPE (jiq_inference\w+) (\w+)", text))
    page = (ROOT / "docs" / "reference" / "monitoring.md").read_text()
    assert set(re.findall(r"^\| `(jiq_inference\w+)` \| (\w+)", page, re.M)) == exported
    panels = json.loads(dashboards()["inference.json"])["panels"]
    queries = [t["expr"].replace("$__rate_interval", "1m") for p in panels for t in p["targets"]]
    used = re.findall(r"(jiq_inference\w+?)(?:_sum|_count|_bucket)?\b", " ".join(queries))
    assert set(used) == {name for name, _ in exported}
    rules = [{"record": f"query{number}", "expr": each} for number, each in enumerate(queries)]
    (path := tmp_path / "rules.yml").write_text(
        yaml.dump({"groups": [{"name": "a", "rules": rules}]})
    )
    subprocess.run([need_program("promtool"), "check", "rules", path], check=True)
