"""The counts by pool, route and tenant, in the state, the events and the metrics."""

import asyncio

from jiq_common.core.model.request import Request
from jiq_dispatcher.stats.traffic import MAX_MISHAPS, MAX_TENANTS, OTHER, Traffic
from tests.support.dispatching import ask, until
from tests.support.tenants import bearer, tenants

ROUTES = [
    "path=/bulk,name=bulk,priority=-1,queue-limit=1,tenant=header:X-Key",
    "method=GET,path=/chat,header=X-Secret: hush",
]


async def test_refusals_are_told_from_the_apps_errors_and_outlast_their_period(rig):
    dispatcher, app = await rig.static("a", slots=1, strict=True, route=ROUTES)
    for status in (200, 429, 503):
        await ask(dispatcher.address, f"/chat?status={status}", headers={"X-Secret": "hush"})
    held = [rig.begin(dispatcher, "/?hold=gate")]
    await until(lambda: app.running)
    held.append(rig.begin(dispatcher, "/bulk", headers={"X-Key": "hush"}))
    await until(lambda: dispatcher.core.queue.size)
    for _ in range(3):
        await ask(dispatcher.address, "/bulk", headers={"X-Key": "hush"})

    _, state = await rig.admin(dispatcher, "GET", "/state")
    bulk, chat = state["recent"]["routes"]
    [tenant] = state["recent"]["tenants"]
    for row in (bulk, tenant):
        assert (row["refusals"], row["waiting"], "errors" in row) == ({"queue_full": 3}, 1, False)
    assert (chat["name"], chat["ended"], chat["errors"]) == ("#2 GET /chat", 3, 1)
    assert "refusals" not in chat and "hush" not in str(state)
    assert await rig.metric(dispatcher, "jiq_route_requests_waiting", route="bulk") == 1

    rig.gates["gate"].set()
    await asyncio.gather(*held)
    for _ in range(2):
        dispatcher.driver.admission.traffic.turn()
    assert (await rig.admin(dispatcher, "GET", "/state"))[1]["recent"]["tenants"] == []
    for name, labels, expected in [
        ("route_rejected_requests_total", {"route": "bulk", "priority": "-1"}, 3),
        ("route_requests_total", {}, 8),
        ("route_errors_total", {}, 1),
        ("route_first_byte_seconds_count", {"route": "(no route)"}, 1),
        ("pool_rejected_requests_total", {}, 3),
    ]:
        assert await rig.metric(dispatcher, f"jiq_{name}", **labels) == expected
    events = (await rig.admin(dispatcher, "GET", "/events"))[1]["events"]
    [refused] = [event for event in events if event["kind"] == "requests_refused"]
    assert (refused["subject"], refused["count"]) == ("queue_full", 3)
    assert refused["whom"] == {"route": {"bulk": 3}, "tenant": {tenant["name"]: 3}}


async def test_with_no_routes_the_metrics_of_routes_hold_all_requests(rig):
    dispatcher, _ = await rig.static("a")
    for status in (200, 500):
        await ask(dispatcher.address, f"/?status={status}")
    assert await rig.metric(dispatcher, "jiq_route_requests_total", route="(no route)") == 2
    assert await rig.metric(dispatcher, "jiq_route_errors_total") == 1


async def test_with_tenants_they_also_hold_those_without_a_key(rig):
    dispatcher, _ = await rig.static("a", tenants=tenants(acme={}))
    for count, headers in enumerate([None, None, bearer("acme"), None], 1):
        await ask(dispatcher.address, headers=headers)
        assert await rig.metric(dispatcher, "jiq_route_requests_total") == count


def test_clients_that_make_up_tenants_fill_no_memory():
    traffic, request = Traffic(), Request()
    for number in range(3 * MAX_TENANTS):
        request.tenant = str(number)
        traffic.hold(request.tenant, 1.0)
        traffic.end(request, None, 503, "queue_full")
    period = traffic.current
    assert len(period.tenants) == len(period.slot_time) == MAX_TENANTS + 1
    assert period.tenants[OTHER].ended == 2 * MAX_TENANTS
    assert len(traffic.mishaps) == MAX_MISHAPS + 1
    assert sum(traffic.mishaps.values()) == 3 * MAX_TENANTS
