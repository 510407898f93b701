import asyncio
import re
import subprocess
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from jiq_dispatcher.router.admin import RouterAdmin
from jiq_worker.agent.admin import WorkerAdmin
from tests.support.dispatching import ask, until
from tests.support.programs import need_program

DOCS = Path(__file__).parents[2] / "docs" / "reference"


async def state(rig, dispatcher):
    return (await rig.admin(dispatcher, "GET", "/state"))[1]


async def test_the_state_counts_requests_and_messages(rig):
    dispatcher = await rig.dispatcher(name="d", policy="jiq-random")
    await rig.worker("a", label=["gpu"])
    for target in ["/", "/", "/?status=500"]:
        await until(lambda: rig.tokens() == 1)
        await ask(dispatcher.address, target)
    await until(lambda: rig.tokens() == 1)
    now = await state(rig, dispatcher)
    assert (now["name"], now["ready"], now["idle_queue"]) == ("d", True, ["a"])
    assert (now["requests"], now["errors"], now["decisions"]) == (3, 1, {"token": 3})
    # Under JIQ nothing is sent on a request's path, and a freed slot is one message.
    assert (now["messages_sent"], now["messages_received"]) == (0, 4)
    assert sum(now["latency"]["counts"]) == 2
    (worker,) = now["workers"]
    assert (worker["labels"], worker["health"], worker["tokens"]) == (["gpu"], "ok", 1)


async def test_a_change_needs_the_token_and_no_web_page_can_make_one(rig):
    dispatcher, app = await rig.static("a")
    bearer = {"Authorization": f"Bearer {rig.token}"}
    for path, body in [("/policy", {"policy": "p2c"}), (f"/workers/{app.url}", {"drained": True})]:
        for headers, status in [
            ({}, 401),
            ({"Authorization": "Bearer wröng"}, 401),
            ({"Authorization": rig.token}, 401),
            (bearer | {"Origin": "http://other.test"}, 403),
        ]:
            assert (await rig.admin(dispatcher, "PUT", path, body, headers))[0] == status
    preflight = await ask(dispatcher.admin_address, "/policy", "OPTIONS", headers={"Origin": "x"})
    assert "Access-Control-Allow-Origin" not in preflight.headers

    rig.reload(dispatcher, admin_token_file=None)
    status, answer = await rig.admin(dispatcher, "PUT", "/policy", {"policy": "p2c"})
    assert status == 403 and "--admin-token-file" in answer["error"]
    now = await state(rig, dispatcher)
    assert (now["policy"], now["workers"][0]["available"]) == ("least-conn", True)


async def test_a_switch_keeps_requests_and_the_earlier_series(rig):
    dispatcher = await rig.dispatcher(policy="parallel")
    app = await rig.worker("a")
    await ask(dispatcher.address)
    requests = [rig.begin(dispatcher, "/?hold=x") for _ in range(2)]
    await until(lambda: app.running == 1 and dispatcher.core.queue.size == 1)

    choice = {"policy": "score:q=2", "score": '-queueSize * dspace("q")'}
    assert await rig.admin(dispatcher, "PUT", "/policy", choice) == (200, choice)
    assert (await state(rig, dispatcher)).items() >= choice.items()
    await until(lambda: app.running == 2)
    rig.gates["x"].set()
    await asyncio.gather(*requests)
    for policy, count in [("parallel", 1), ("score", 2)]:
        name = "jiq_request_duration_seconds_count"
        assert await rig.metric(dispatcher, name, policy=policy) == count


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ({"policy": "randon"}, "did you mean 'random'"),
        ({"policy": "jiq-sq"}, "needs sidecars"),
        ({"policy": 1}, "JSON object"),
        ([], "JSON object"),
    ],
)
async def test_a_bad_switch_is_explained(rig, body, complaint):
    dispatcher, _ = await rig.static("a")
    status, answer = await rig.admin(dispatcher, "PUT", "/policy", body)
    assert status == 400 and complaint in answer["error"]


async def test_a_worker_drained_at_one_dispatcher_is_drained_at_all(rig):
    first, second = [await rig.dispatcher(policy="round-robin") for _ in range(2)]
    await rig.worker("a")
    await rig.worker("b")
    for drained, serving in [(True, {"b"}), (False, {"a", "b"})]:
        assert (await rig.admin(first, "PUT", "/workers/a", {"drained": drained}))[0] == 200
        await until(lambda drained=drained: second.core.workers["a"].available != drained)
        assert {(await ask(second.address)).text for _ in range(4)} == serving
    assert (await rig.admin(first, "PUT", "/workers/c", {"drained": True}))[0] == 404


async def test_a_static_backend_is_drained_by_its_url(rig):
    dispatcher, app = await rig.static("a")
    for drained, status in [(True, 503), (False, 200)]:
        await rig.admin(dispatcher, "PUT", f"/workers/{app.url}", {"drained": drained})
        assert (await ask(dispatcher.address)).status == status
        assert (await rig.admin(dispatcher, "GET", "/readyz"))[0] == status


@pytest.fixture
async def exposition(rig):
    dispatcher = await rig.dispatcher()
    await rig.worker("a-name-of-its-own")
    await ask(dispatcher.address)
    return (await rig.admin(dispatcher, "GET", "/metrics"))[1]


def test_metrics_follow_the_conventions_and_name_no_worker(exposition):
    lint = [need_program("promtool"), "check", "metrics"]
    checked = subprocess.run(lint, input=exposition, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "a-name-of-its-own" not in exposition


def test_the_docs_list_every_metric_with_its_type_and_labels(exposition):
    page = (DOCS / "monitoring.md").read_text()
    rows = re.findall(
        r"^\| `(jiq_(?!router|agent|inference|tenant|budget)\w+)` \| (\w+) \|([^|]*)\|", page, re.M
    )
    documented = {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows}
    exported = {}
    for family in text_string_to_metric_families(exposition):
        if family.name.startswith("jiq_"):
            name = family.name + ("_total" if family.type == "counter" else "")
            labels = {label for sample in family.samples for label in sample.labels} - {"le"}
            exported[name] = (family.type, labels)
            for sample in family.samples:
                for label in sample.labels.keys() & {"reason", "health", "kind", "state", "result"}:
                    assert f"`{sample.labels[label]}`" in page
    assert documented == exported


def test_the_docs_list_the_metrics_of_routers_and_workers():
    page = (DOCS / "monitoring.md").read_text()
    documented = set(re.findall(r"`(jiq_(?:router|agent)\w+)`", page))
    router = SimpleNamespace(flows=[], targets={}, rejected=Counter())
    agent = SimpleNamespace(workers={}, links=SimpleNamespace(linked=[]))
    families = [*RouterAdmin(router).collect(), *WorkerAdmin(agent, int).collect()]
    assert documented == {f.name + ("_total" if f.type == "counter" else "") for f in families}
