"""One picture of the cluster from its dispatchers' separate states."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from jiq_cli.status.history import Totals

SHOWN_TOKENS = 24

State = Mapping[str, Any]


def messages_of(state: State) -> int:
    """A dispatcher's control messages. Those between two dispatchers count at the sender."""
    return int(
        state["messages_sent"] + state["messages_received"] - state["peer_messages_received"]
    )


def totals_of(state: State) -> Totals:
    latency = state["latency"]
    return Totals(
        requests=state["requests"],
        errors=state["errors"],
        messages=messages_of(state),
        seconds=latency["sum"],
        bounds=latency["bounds"],
        counts=latency["counts"],
    )


def cluster_view(states: Mapping[str, State | None], names: Mapping[str, str]) -> dict[str, Any]:
    """`states` and `names` are by admin address; `names` is for those that do not answer."""
    answers = [state for state in states.values() if state]
    sightings = defaultdict(list)
    for state in answers:
        for worker in state["workers"]:
            sightings[worker["name"]].append(worker)
    workers = [_worker(sightings[name]) for name in sorted(sightings, key=_naturally)]
    dispatchers = [
        _dispatcher(state) if state else {"name": names.get(address, address), "up": False}
        for address, state in states.items()
    ]
    choices = {(state["policy"], state["score"]) for state in answers}
    policy, score = ("mixed", None) if len(choices) > 1 else next(iter(choices), ("", None))
    powered = [worker for worker in workers if worker["watts"] is not None]
    return {
        "policy": policy,
        "score": score,
        "dispatchers": sorted(dispatchers, key=lambda each: _naturally(str(each["name"]))),
        "workers": workers,
        "watts": sum(worker["watts"] for worker in powered) if powered else None,
        "energy": sum(worker["energy"] for worker in powered) if powered else None,
    }


def _dispatcher(state: State) -> dict[str, Any]:
    return {
        "name": state["name"],
        "up": True,
        "policy": state["policy"],
        "in_flight": sum(worker["in_flight"] for worker in state["workers"]),
        "waiting": state["waiting"],
        "tokens": len(state["idle_queue"]),
        "idle_queue": state["idle_queue"][:SHOWN_TOKENS],
    }


def _worker(sightings: list[State]) -> dict[str, Any]:
    # A dispatcher that knows it only through a borrowed token has heard nothing of its power.
    best = max(sightings, key=lambda seen: (seen["available"], seen["energy"]))
    load = sum(seen["in_flight"] for seen in sightings)
    if any(seen["ejected"] for seen in sightings):
        state = "ejected"
    elif best["power"] != "on":
        state = best["power"]
    elif not best["available"]:
        state = "unavailable"
    else:
        state = "crowded" if load > best["slots"] else "busy" if load else "idle"
    reports_power = bool(best["watts"] or best["energy"])
    return {key: best[key] for key in ("name", "url", "labels", "slots", "energy")} | {
        "state": state,
        "load": load,
        "watts": best["watts"] if reports_power else None,
    }


def _naturally(name: str) -> list[tuple[int, str]]:
    """Sorts w2 before w10."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]
