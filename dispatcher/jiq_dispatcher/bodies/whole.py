"""Looks into whole bodies and works on them, without holding up the other requests."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, Final, TypeVar

from jiq_common.http.body import Body
from jiq_common.http.head import RequestHead
from jiq_dispatcher.bodies.forms import FORM_READ, is_form
from jiq_dispatcher.bodies.jobs import Job, Outcome, work_on
from jiq_dispatcher.bodies.parser import Findings, Parser, Question, look_into

MAX_BODY: Final = 32 * 1024 * 1024  # where --max-body-size gives no limit
# Work is counted in bytes of text. An object takes as long to parse as so many of them.
_OBJECT: Final = 256
_AT_ONCE: Final = 256 * 1024  # about a millisecond's work
_FEW_VALUES: Final = 4096  # a job may build an object for each
_HUGE: Final = 2 * 1024 * 1024
_TASK_GROWTH: Final = 16  # a batch is parsed at once, so its tasks may be compressed only so much

_Answer = TypeVar("_Answer")


class _Queue:
    """Bodies queue for one parser. Only the one whose turn it is has a copy in memory."""

    def __init__(self) -> None:
        self.parser = Parser()
        self._turn = asyncio.Lock()

    async def parse(self, body: Body, question: Question) -> Findings:
        by_ends = is_read_by_its_ends(question.content_type, question.coding)
        ask = partial(self.parser.look_into, question)
        return await self._in_turn(body, ask, FORM_READ // 2 if by_ends else 0)

    async def work_on(self, body: Body, job: Job) -> Outcome:
        return await self._in_turn(body, partial(self.parser.work_on, job), 0)

    async def _in_turn(
        self, body: Body, ask: Callable[[bytes], Coroutine[Any, Any, _Answer]], ends: int
    ) -> _Answer:
        await self._turn.acquire()
        try:
            whole: asyncio.Queue[bytes] = asyncio.Queue()
            body.read_whole(whole.put_nowait, ends)
            work = asyncio.create_task(ask(await whole.get()))
        except BaseException:
            self._turn.release()
            raise
        # It keeps the turn if the client leaves, or the next body would get this one's answer.
        work.add_done_callback(lambda _: self._turn.release())
        return await asyncio.shield(work)


class WholeBodies:
    """Huge bodies have a queue of their own, so that a long chat does not wait behind them."""

    def __init__(self) -> None:
        self._large, self._huge = _Queue(), _Queue()

    def parse(
        self, body: Body | None, question: Question, then: Callable[[Findings], None], at_once: bool
    ) -> "asyncio.Task[None] | None":
        """Give `then` the findings. Cancel the task, if there is one, to hear nothing."""
        if body is None:
            then(look_into(question, b""))
        elif at_once:
            most = min(question.most, _TASK_GROWTH * body.size)
            brief = question._replace(most=most, content_type=b"")  # a form can take seconds
            body.read_whole(lambda data: then(look_into(brief, data)))
        elif (data := _if_light(body, question)) is not None:
            then(look_into(question, data))
        else:
            return asyncio.create_task(self._parse_apart(body, question, then))
        return None

    async def _parse_apart(
        self, body: Body, question: Question, then: Callable[[Findings], None]
    ) -> None:
        if body.size <= (_AT_ONCE if is_form(question.content_type) else _HUGE):
            found = await self._large.parse(body, question._replace(most=min(question.most, _HUGE)))
            if not found.too_large:  # else it proved huge once it was decompressed
                return then(found)
        then(await self._huge.parse(body, question))

    def work_on(
        self, body: Body | None, job: Job, then: Callable[[Outcome], None]
    ) -> "asyncio.Task[None] | None":
        """Give `then` the outcome. Cancel the task, if there is one, to hear nothing."""
        if body is None or not (body.complete and body.replayable) or body.size > job.most:
            then(Outcome())
        elif not job.coding and (data := _if_small(body)) is not None and _has_few_values(data):
            then(work_on(job, data))
        else:
            return asyncio.create_task(self._work_apart(body, job, then))
        return None

    async def _work_apart(self, body: Body, job: Job, then: Callable[[Outcome], None]) -> None:
        if body.size <= _HUGE:
            outcome = await self._large.work_on(body, job._replace(most=min(job.most, _HUGE)))
            if not outcome.too_large:
                return then(outcome)
        then(await self._huge.work_on(body, job))

    def close(self) -> None:
        self._large.parser.close()
        self._huge.parser.close()


def type_of(head: RequestHead) -> bytes:
    return head.header(b"content-type") or b""


def coding_of(head: RequestHead) -> bytes:
    coding = (head.header(b"content-encoding") or b"").lower()
    return b"" if coding == b"identity" else coding


def is_read_by_its_ends(content_type: bytes, coding: bytes) -> bool:
    """Such a body needs no limit for the sake of parsing it."""
    return is_form(content_type) and not coding


def _if_light(body: Body, question: Question) -> bytes | None:
    """Return the body, if it is in memory and sure to be quick to parse."""
    data = None if question.coding or is_form(question.content_type) else _if_small(body)
    if data is None or not _has_at_most(data, (b"{",), (_AT_ONCE - len(data)) // _OBJECT):
        return None
    return data


def _if_small(body: Body) -> bytes | None:
    whole: list[bytes] = []
    if body.size <= _AT_ONCE:
        body.read_whole(whole.append)
    return whole[0] if whole else None


def _has_few_values(data: bytes) -> bool:
    return _has_at_most(data, (b",", b"[", b"{"), _FEW_VALUES)


def _has_at_most(data: bytes, signs: tuple[bytes, ...], most: int) -> bool:
    """`replace` leaps from one sign to the next, and so is several times as fast as `count`."""
    if len(data) <= most:
        return True
    return sum([len(data) - len(data.replace(sign, b"", most + 1)) for sign in signs]) <= most
