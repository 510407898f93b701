"""Reads the JSON body of a held request, and puts another in its place."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final

from jiq_common.http.body import Body
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import without
from jiq_dispatcher.bodies.jobs import Job, Outcome
from jiq_dispatcher.bodies.whole import MAX_BODY
from jiq_dispatcher.edits.json_object import JsonObject, read_object

# It may change the call, and returns what it has found, which is never None. It may run in another
# process, so it is a module's function, or a `partial` of one with plain values.
Change = Callable[[JsonObject], Any]
# It applies one to a body that has no coding, without holding up other requests.
Work = Callable[[bytes, Change], Awaitable[Outcome]]

# These describe the bytes that came.
_OUTDATED: Final = (b"content-encoding", b"content-md5", b"content-digest", b"repr-digest")
MAX_VALUES: Final = 500_000  # objects, lists and members, each of which takes memory to parse
MAX_COMMAS: Final = 2_000_000


def job_for(change: Change, coding: bytes = b"") -> Job:
    """The job has no result unless the body is a JSON object."""
    return Job(partial(_apply, change), coding, MAX_BODY)


def _apply(change: Change, data: bytes) -> Outcome:
    call = None if _is_crowded(data) else read_object(data)
    if call is None:
        return Outcome()
    found = change(call)
    return Outcome(found, call.encode() if call.changed else b"")


def _is_crowded(data: bytes) -> bool:
    """Signs inside texts count too, but a prompt of a million tokens has far fewer."""
    if len(data) <= MAX_VALUES:
        return False
    return sum(map(data.count, (b"{", b"[", b":"))) > MAX_VALUES or data.count(b",") > MAX_COMMAS


def replace_body(exchange: Exchange, data: bytes) -> None:
    exchange.head.fields = without(exchange.head.fields, _OUTDATED)
    exchange.head.length = len(data)
    exchange.body = body_of(data)


def body_of(data: bytes) -> Body:
    body = Body(len(data))
    body.add(data, True)
    return body
