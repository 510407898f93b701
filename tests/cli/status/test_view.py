"""The view, from a real dispatcher's state with some of it changed."""

import asyncio
import json
from contextlib import aclosing

import click
import pytest

from jiq_cli.status import fleet, top
from jiq_cli.status.groups import routes_of
from jiq_cli.status.picture import draw
from jiq_cli.status.view import view_of
from jiq_cli.status.watch import Watch
from jiq_common.core.demand.demand import MAX_POOLS
from jiq_common.errors import UsageError
from jiq_dispatcher.admin.state import state_of
from jiq_dispatcher.events import monitor
from tests.support.dispatching import cancel, until
from tests.support.inference import CHAT, Server, chat, post


@pytest.fixture
async def state(rig):
    dispatcher, _ = await rig.static("a", slots=1, name="d")
    real = json.loads(json.dumps(state_of(dispatcher)))

    def changed(*workers, **changes):
        listed = [real["workers"][0] | {"name": "w"} | worker for worker in workers]
        return real | {"workers": listed} | changes

    return changed


def view(*states, watch=None):
    by_address = {str(place): each for place, each in enumerate(states)}
    return view_of(by_address, watch or Watch(None), 1000.0)


DRAINED = {"available": False, "condition": "drained"}
SIDECAR = {"plain": False, "linked": True}
ONE = {"in_flight": 1}
CASES = [
    ({}, {}, "idle"),
    (ONE, {}, "busy"),
    (ONE, ONE, "crowded"),
    (ONE | {"capped": False}, ONE | {"capped": False}, "busy"),
    ({}, {"health": "ejected"}, "ejected"),
    ({"available": False}, {"available": False}, "unhealthy"),
    ({"available": False, "plain": False}, SIDECAR | {"power": "asleep"}, "asleep"),
    (DRAINED | ONE, DRAINED | ONE, "draining, 2 left"),
    (DRAINED, DRAINED, "drained, empty"),
    (DRAINED, None, "draining, 0 left"),  # the silent one may have requests there
    (DRAINED | SIDECAR | {"load": 3}, None, "draining, 3 left"),
    (DRAINED | SIDECAR, None, "drained, empty"),
]


async def test_a_worker_is_one_row_however_many_dispatchers_see_it(state):
    for here, there, expected in CASES:
        found = view(state(here), None if there is None else state(there))
        assert [worker["state_text"] for worker in found["workers"]] == [expected]


async def test_the_dead_stay_until_they_return_or_are_dismissed(state):
    watch = Watch(None)
    for name in ("w", "gone", "dismissed"):
        watch.events.add(0, "worker_died", name)
    watch.events.add(1, "worker_unreachable", "gone")
    watch.events.add(2, "worker_dismissed", "dismissed")
    found = view(state({}), watch=watch)
    assert [(row["name"], row["state"]) for row in found["workers"]] == [
        ("gone", "dead"),
        ("w", "idle"),
    ]
    assert [each["text"] for each in found["troubles"]] == ["Worker gone is dead: died 17 min ago."]


async def test_an_unknown_need_is_no_figure(state):
    known = state({})
    unknown = state({}, pools={"(any)": known["pools"]["(any)"] | {"workers_needed": None}})
    [pool] = view(known, unknown)["pools"]
    assert (pool["workers_needed"], pool["needed_note"]) == (None, "slots unknown")


async def test_a_pool_that_is_scaled_to_zero_is_no_trouble_until_it_is_wanted(state):
    pools = {"(any)": state()["pools"]["(any)"] | {"workers": 0}}
    assert view(state(pools=pools, waits_for_workers=True))["troubles"] == []
    recent = state()["recent"] | {"pools": [{"name": "(any)", "waiting": 1, "oldest": 1.0}]}
    for changes in ({}, {"waits_for_workers": True, "recent": recent}):
        [trouble] = view(state(pools=pools, **changes))["troubles"]
        assert trouble["text"] == "No worker can serve: none has joined."


async def test_the_terminal_picture_fits_and_passes_on_no_control_character(state):
    workers = [{"name": f"w\x1b[2J{number}" * 9, "available": number % 2} for number in range(500)]
    watch = Watch(None)
    watch.events.add(0, "reload_refused", "", "a\nb\x07" * 100)
    found = view(state(*workers), watch=watch)
    for width, height in [(79, 24), (30, 8), (200, 60)]:
        lines = [click.unstyle(line) for line in draw(found, width, height)]
        assert lines[0].startswith("WARNING: Workers") and len(lines) <= height
        assert all(len(line) <= width and line.isprintable() for line in lines)


def test_the_priorities_of_tenants_make_no_table_of_routes():
    def shown(*names):
        routes = [{"name": name, "priority": rank} for rank, name in enumerate(names)]
        return routes_of([{"recent": {"seconds": 15, "routes": routes}}])

    assert shown("(no route)", "(no route)") == []
    assert len(shown("(no route)", "bulk")) == 2


async def inference_server(rig, models, **options):
    server = Server(rig, "a")
    server.models = models
    await server.start()
    rig.push_async_callback(server.stop)
    dispatcher = await rig.dispatcher(api="openai", backend=[server.url], **options)
    await until(lambda: state_of(dispatcher)["inference"]["models"])
    return dispatcher, server


async def test_a_model_that_the_metrics_count_among_the_others_shows_its_load(rig):
    names = [f"m{number:03}" for number in range(MAX_POOLS + 2)]
    dispatcher, server = await inference_server(rig, names)
    busy = [names[0], names[-1]]
    held = [rig.background(post(dispatcher, chat(name), f"{CHAT}?hold=gate")) for name in busy]
    await until(lambda: server.running == 2)
    rows = view(json.loads(json.dumps(state_of(dispatcher))))["models"]
    assert {row["name"]: row["in_flight"] for row in rows} == {n: int(n in busy) for n in names}
    rig.gates["gate"].set()
    await asyncio.gather(*held)


async def test_an_alias_without_a_model_is_told_of_once(rig, monkeypatch, caplog):
    monkeypatch.setattr(monitor, "PERIOD", 0.0)
    aliases = {"chat": "lama", "right": "llama", "short": "phi"}
    dispatcher, _ = await inference_server(rig, ["llama", "phi:latest"], aliases=aliases)

    def told():
        dispatcher.monitor.poll()
        events = dispatcher.monitor.log.of_kind("alias_unserved")
        return [(each.subject, each.reason, each.count) for each in events]

    assert told() == told() == [("chat", "no server lists lama", 1)]
    assert caplog.text.count("the alias chat gets 404") == 1
    rig.reload(dispatcher, aliases={"chat": "llama", "right": "gone"})
    assert told()[1:] == [("right", "no server lists gone", 1)]


async def test_top_dismisses_the_dead_for_all_who_look_later(rig, monkeypatch):
    monkeypatch.setattr(fleet, "TIMEOUT", 30.0)
    dispatcher = await rig.dispatcher()
    await rig.worker("stays")
    await cancel((await rig.worker("dies")).sidecar)
    await until(lambda: dispatcher.monitor.log.of_kind("worker_died"))
    addresses = [dispatcher.admin_address]

    async def dead():
        async with aclosing(top._views(addresses)) as views:
            return {row["name"]: row["state"] == "dead" for row in (await anext(views))["workers"]}

    with pytest.raises(UsageError, match="another token"):
        await top.dismiss_dead(addresses, "wrong")
    assert await dead() == {"dies": True, "stays": False}
    await top.dismiss_dead(addresses, rig.token)
    assert await dead() == {"stays": False}
