"""Clients that chat and visit at random, never send a request twice, and check every answer."""

import asyncio
import json
import random
from dataclasses import dataclass
from itertools import count
from time import monotonic

import aiohttp

from benchmarks.support.roles import Role
from benchmarks.support.soak_cluster import key_of
from jiq_common.workload.prompts.text import text_after, text_of

PROMPT, ANSWER = 200, 150  # tokens
CHATS_A_SECOND = {"chat": 2.0, "few-requests": 2.0, "few-tokens": 2.0, "nobody": 0.3}
VISITORS, VISITS_A_SESSION = 6, 20
TIMEOUT = aiohttp.ClientTimeout(total=90)


@dataclass
class Call:
    tenant: str  # empty for a visit
    began: float
    ended: float = 0.0
    dispatcher: Role | None = None
    status: int = 0
    fault: str = ""  # what was wrong with the answer
    moved: bool = False
    app: str = ""  # that holds its session


class Clients:
    def __init__(self, dispatchers, seed):
        self.calls = []
        self._dispatchers, self._rng = dispatchers, random.Random(seed)

    async def run(self, duration):
        self._end = monotonic() + duration
        connector = aiohttp.TCPConnector(limit=0, force_close=True)
        async with (
            aiohttp.ClientSession(
                connector=connector, timeout=TIMEOUT, cookie_jar=aiohttp.DummyCookieJar()
            ) as self._session,
            asyncio.TaskGroup() as self._tasks,
        ):
            for tenant, rate in CHATS_A_SECOND.items():
                self._tasks.create_task(self._arrive(tenant, rate))
            for _ in range(VISITORS):
                self._tasks.create_task(self._browse())

    async def _arrive(self, tenant, rate):
        for number in count():
            await asyncio.sleep(self._rng.expovariate(rate))
            if monotonic() > self._end:
                return
            self._tasks.create_task(self._chat(tenant, number))

    async def _post(self, call, path, **request):
        """Return the response and its body. Only a refused connection leads to the next address."""
        self.calls.append(call)
        try:
            for call.dispatcher in self._rng.sample(self._dispatchers, len(self._dispatchers)):
                url = f"http://{call.dispatcher.options['listen']}{path}"
                try:
                    async with self._session.post(url, **request) as response:
                        call.status = response.status
                        body = await response.read()
                except aiohttp.ClientConnectorError:
                    continue
                if response.status == 200:
                    return response, body
                reason = response.headers.get("Proxy-Status", "").partition("details=")[2]
                call.fault = f"{response.status} {reason.strip(chr(34))}"
                return None
            call.fault = "no dispatcher listens"
        except (aiohttp.ClientError, TimeoutError) as error:
            call.fault = type(error).__name__
        finally:
            call.ended = monotonic()
        return None

    async def _chat(self, tenant, number):
        prompt, streams = text_of(f"{tenant}{number}", PROMPT), number % 4 > 0
        body = {"model": "synthetic", "messages": [{"role": "user", "content": prompt}]}
        body |= {"max_tokens": ANSWER, "stream": streams}
        call, key = Call(tenant, monotonic()), {"Authorization": f"Bearer {key_of(tenant)}"}
        if answer := await self._post(call, "/v1/chat/completions", json=body, headers=key):
            lines = answer[1].splitlines() if streams else [b"data: " + answer[1]]
            events = [json.loads(line[6:]) for line in lines if line.startswith(b"data: {")]
            call.moved = len({each.get("system_fingerprint") for each in events} - {None}) > 1
            choices = [choice for event in events for choice in event.get("choices", ())]
            text = "".join(
                (c.get("delta") or c.get("message", {})).get("content", "") for c in choices
            )
            if errors := [event["error"] for event in events if "error" in event]:
                call.fault = f"error event: {errors[0]['message']}"
            elif text != text_after(prompt.encode(), ANSWER):
                call.fault = "wrong text"
            elif streams and answer[1].count(b"data: [DONE]") != 1:
                call.fault = "not one end"

    async def _browse(self):
        cookie = app = ""
        for number in count(1):
            await asyncio.sleep(self._rng.expovariate(1))
            if monotonic() > self._end:
                return
            call, headers = Call("", monotonic(), app=app), {"Cookie": f"sid={cookie}"}
            if answer := await self._post(call, "/visit", headers=headers if cookie else {}):
                said = json.loads(answer[1])
                if cookie and not said["known"]:
                    call.fault = "session lost"
                if "sid" in answer[0].cookies:
                    cookie, app = answer[0].cookies["sid"].value, said["app"]
            if number % VISITS_A_SESSION == 0:
                cookie = app = ""
