"""Turns a workload's jobs into HTTP requests, each with its time and its URL."""

import json
from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate
from random import Random
from typing import NamedTuple

from jiq_common.workload.jobs import each_arrival
from jiq_loadgen.settings import LoadSettings, Target


class Planned(NamedTuple):
    number: int
    scheduled: float
    """Seconds since the start of the run."""
    target: int
    work: float
    message: bytes


def plan_requests(settings: LoadSettings) -> Iterator[Planned]:
    writers = [_RequestWriter(target, settings) for target in settings.targets]
    *bounds, total = accumulate((rank + 1.0) ** -settings.skew for rank in range(len(writers)))
    draw = Random(f"targets {settings.seed}").random
    cutoff = settings.cutoff
    for number, (time, sizes, estimates) in enumerate(
        each_arrival(settings.workload, settings.seed)
    ):
        if time > cutoff:
            return
        target = bisect(bounds, draw() * total)
        work = sum(sizes) if settings.send_work else 0.0
        yield Planned(number, time, target, work, writers[target].write(sizes, estimates))


class _RequestWriter:
    def __init__(self, target: Target, settings: LoadSettings) -> None:
        self._path = target.path
        self._send_work = settings.send_work
        self._batched = settings.sends_batches
        self._method = settings.method
        self._body = settings.body
        usual = {"Host": target.authority, "User-Agent": "jiq-load"}
        if self._batched:
            usual["Content-Type"] = "application/json"
        given = {name.lower() for name, _ in settings.headers}
        headers = [header for header in usual.items() if header[0].lower() not in given]
        self._headers = "".join(
            f"{name}: {value}\r\n" for name, value in (*headers, *settings.headers)
        )

    def write(self, sizes: list[float], estimates: list[float]) -> bytes:
        if not self._batched:
            path = self._with_work(self._path, sizes[0], estimates[0])
            return self._message(self._method, path, self._body)
        tasks = [
            {"path": self._with_work("/", size, estimate)}
            for size, estimate in zip(sizes, estimates, strict=True)
        ]
        return self._message("POST", self._path, json.dumps(tasks).encode())

    def _with_work(self, path: str, size: float, estimate: float) -> str:
        if not self._send_work:
            return path
        path = f"{path}{'&' if '?' in path else '?'}work={size:.6f}"
        return path if estimate == size else f"{path}&estimate={estimate:.6f}"

    def _message(self, method: str, path: str, body: bytes) -> bytes:
        has_length = body or method in ("POST", "PUT", "PATCH")
        length = f"Content-Length: {len(body)}\r\n" if has_length else ""
        return f"{method} {path} HTTP/1.1\r\n{self._headers}{length}\r\n".encode() + body
