"""This module holds changes that reach the whole cluster, for `jiq drain`, `jiq restore` and `jiq
policy`.
"""

import asyncio
import time
from dataclasses import dataclass
from urllib.parse import quote

from jiq_cli.status.events import Events
from jiq_cli.status.fleet import TIMEOUT, Fleet, Reply, State
from jiq_cli.status.snapshot import unlisted_peers
from jiq_cli.status.words import naturally
from jiq_common.core.policies.shorthand import spec_from_json
from jiq_common.errors import UsageError, unknown_name

_POLL = 0.25
_SUGGESTED = 12


@dataclass(frozen=True)
class Outcome:
    """This is what came of an order at one dispatcher.

    A name or an address that is not known is None.
    """

    name: str | None
    address: str | None
    error: str | None = None
    policy: str | None = None


async def policies(fleet: Fleet) -> list[Outcome]:
    states = await fleet.read_all()
    return _outcomes(states, states)


async def switch(fleet: Fleet, policy: str) -> list[Outcome]:
    replies = await fleet.put_all("/policy", {"policy": policy})
    raise_if_all_refuse(replies)
    return _outcomes(replies, await fleet.read_all())


async def drain(fleet: Fleet, worker: str, drained: bool) -> tuple[list[Outcome], set[str]]:
    """This also returns the workers that were meant, since a URL can stand for several."""
    replies = await fleet.put_all(f"/workers/{quote(worker, safe='')}", {"drained": drained})
    states = await fleet.read_all()
    if replies and all(reply.status == 404 for reply in replies) and all(s.body for s in states):
        names = sorted({w["name"] for s in states for w in s.body["workers"]}, key=naturally)
        if len(names) > _SUGGESTED:
            raise UsageError(f"unknown worker {worker[:80]!r}; `jiq top --json` lists them")
        raise unknown_name("worker", worker, names)
    raise_if_all_refuse(replies)
    meant = {name for each in replies if each.body for name in each.body["workers"]}
    if meant:  # a worker is linked to only some of many dispatchers, and any of them can tell it
        replies = [Reply(r.address, 200) if r.status == 404 else r for r in replies]
    return _outcomes(replies, states), meant


async def dismiss(fleet: Fleet, events: Events, workers: list[str]) -> list[Reply]:
    """This forgets dead workers in `events`, and given the token, for all who look later.

    It returns the replies of the dispatchers that did not take it.
    """
    for name in workers:
        events.add(time.time(), "worker_dismissed", name)
    give_up = time.monotonic() + TIMEOUT  # or a silent dispatcher would hold up each name
    failed: list[Reply] = []
    for name in workers if fleet.token else ():
        replies = await fleet.delete_all(f"/workers/{quote(name, safe='')}")
        failed += [reply for reply in replies if reply.error]
        if any(reply.error for reply in replies) and time.monotonic() > give_up:
            break
    return failed


async def until_empty(fleet: Fleet, workers: set[str]) -> list[Outcome]:
    """This returns nothing once they are empty, or else the dispatchers without which we cannot
    tell.
    """
    running = 0
    while running < 2:  # so that a request on its way during one reading is not missed
        replies = await fleet.read_all()
        states = [reply.body for reply in replies if reply.body]
        seen = [each for state in states for each in state["workers"] if each["name"] in workers]
        missing = [each for each in _outcomes(replies, replies) if each.error]
        if missing and {each["name"] for each in seen if each["linked"]} != workers:
            return missing
        running = running + 1 if all(map(_is_empty, seen)) else 0
        await asyncio.sleep(_POLL)
    return []


def _is_empty(worker: State) -> bool:
    # A linked worker reports the requests of all dispatchers, even of those that we cannot reach.
    reported = worker["load"] if worker["linked"] else 0
    return not (worker["available"] or worker["in_flight"] or reported)


def raise_if_all_refuse(replies: list[Reply]) -> None:
    if replies and all(reply.status in (400, 401, 403) for reply in replies):
        wrong_token = replies[0].status == 401
        raise UsageError(
            "the dispatchers have another token; check --admin-token-file"
            if wrong_token
            else replies[0].error
        )


def _outcomes(replies: list[Reply], states: list[Reply]) -> list[Outcome]:
    known = {reply.address: reply.body for reply in states if reply.body}
    outcomes = [
        Outcome(
            known.get(reply.address, {}).get("name"),
            str(reply.address),
            reply.error or None,
            spec_from_json(known[reply.address]) if reply.address in known else None,
        )
        for reply in replies
    ]
    outcomes.sort(key=lambda each: naturally(each.name or ""))
    unlisted = "the others know of it, but it is at none of the addresses that answered"
    return outcomes + [Outcome(name, None, unlisted) for name in unlisted_peers(known.values())]
