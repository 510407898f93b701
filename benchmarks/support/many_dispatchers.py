"""Clusters of many dispatchers before 64 servers, and the requests that load them."""

import json
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection
from itertools import takewhile
from random import Random

from benchmarks.report import QUICK
from benchmarks.support.contests import synthetic
from benchmarks.support.open_loop import Call, cost_of_each
from benchmarks.support.peers import _accepts, free_ports, haproxy, serving
from benchmarks.support.proxies import precise_cpu_seconds
from jiq_common.net.loop import run
from jiq_common.workload.prompts.chats import each_turn, parse_chats
from jiq_common.workload.prompts.text import DEFAULT_MODEL, text_of

SERVERS = 64
RATE, SERVICE = (57.6, 1.0) if QUICK else (288, 0.2)  # load 0.9 on servers of one slot
CHATS = f"rate={20 if QUICK else 120},think=2,system=500,document=1000"
TENANTS = 8
CHAT_OPTIONS = (
    *("--api", "openai", "--slots", "2"),
    "--health-interval=1m",  # or asking for the models would cost more than all else
    *("--route", "header=x-class: urgent,priority=1,tenant=header:x-tenant"),
    *("--route", "path=/,tenant=header:x-tenant"),
)


@dataclass
class Cluster:
    pids: list[int]
    ports: list[int]

    def used(self) -> float:
        return sum(map(precise_cpu_seconds, self.pids))

    def cost(self, calls: Iterator[Call], warm_up: float, seconds: float) -> float:
        """The CPU seconds of all balancers for one request."""
        some = list(takewhile(lambda call: call[0] < warm_up + seconds, calls))
        return run(cost_of_each(some, self.ports, warm_up, self.used))

    def idle_share(self, seconds: float) -> float:
        before = self.used()
        time.sleep(seconds)
        return (self.used() - before) / seconds


@contextmanager
def haproxies(count: int) -> Iterator[Cluster]:
    with synthetic(SERVERS) as urls, ExitStack() as running:
        servers = [running.enter_context(haproxy(urls)) for _ in range(count)]
        yield Cluster([each.pid for each in servers], [each.port for each in servers])


@contextmanager
def cluster(count: int, servers: str, options: Sequence[str] = ()) -> Iterator[Cluster]:
    """`servers` is "sidecars", or for plain backends "one-slot" or "inference"."""
    jiq = (sys.executable, "-m", "jiq_cli")
    first = free_ports(SERVERS + 2 * count)
    backends = range(first, first + SERVERS)
    ports = range(backends.stop, backends.stop + count)
    controls = [f"127.0.0.1:{port + count}" for port in ports]
    command = [*jiq, "worker", "--count", SERVERS, "--listen", f"127.0.0.1:{first}"]
    if servers != "sidecars":
        options = [*options, *(f"--backend=127.0.0.1:{port}" for port in backends)]
        options += [f"--peer={control}" for control in controls]
    if servers == "inference":
        command += ["--api", "openai"]
    with ExitStack() as stack:
        processes: list[subprocess.Popen] = []
        if servers != "sidecars":
            stack.enter_context(serving(command, backends[-1]))
        secret = stack.enter_context(tempfile.NamedTemporaryFile("w", buffering=1))
        print(secrets.token_hex(), file=secret)
        options = [*options, f"--secret-file={secret.name}"]
        stack.callback(_stop, processes)
        for port, control in zip(ports, controls, strict=True):
            own = [f"--listen=127.0.0.1:{port}", f"--control={control}"]
            # On a machine that is short of CPU, the load and the servers still keep their times.
            words = ["nice", *jiq, "dispatcher", *own, *options, "--log-level=error"]
            processes.append(subprocess.Popen(words))
        if servers == "sidecars":  # last, or their dialing would starve the dispatchers' start
            for port in ports:
                _wait_until(partial(_accepts, port + count), processes)
            command = [sys.executable, "-m", "benchmarks.support.sidecars", first, SERVERS]
            processes.append(subprocess.Popen([*map(str, command), secret.name, *controls]))
        for port in ports:
            _wait_until(partial(_serves, port), processes)
        time.sleep(2)  # for all to link
        yield Cluster([process.pid for process in processes[:count]], list(ports))


def _wait_until(holds: Callable[[], bool], processes: list[subprocess.Popen]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        if time.monotonic() > deadline or any(each.poll() for each in processes):
            raise RuntimeError("the cluster did not start")
        time.sleep(0.1)


def _serves(port: int) -> bool:
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as client, suppress(OSError):
        client.request("GET", "/v1/models?work=0")
        return client.getresponse().status == 200
    return False


def _stop(processes: list[subprocess.Popen]) -> None:
    for process in reversed(processes):
        process.kill()
    for process in processes:
        process.wait()


def jobs(rate: float, service: float) -> Iterator[Call]:
    rng, now = Random(2), 0.0
    while True:
        now += rng.expovariate(rate)
        yield now, b"GET /?work=%.4f HTTP/1.1\r\nHost: app\r\n\r\n" % rng.expovariate(1 / service)


def chats() -> Iterator[Call]:
    for turn in each_turn(parse_chats(CHATS), 1):
        ends = turn.prompt.ends
        lengths = [end - start for start, end in zip([0, *ends], ends, strict=False)]
        texts = map(text_of, map(str, turn.prompt.blocks), lengths)
        messages = [{"role": "user", "content": text} for text in texts]
        body = json.dumps({"model": DEFAULT_MODEL, "messages": messages, "max_tokens": turn.tokens})
        head = (
            "POST /v1/chat/completions HTTP/1.1\r\nHost: app\r\nContent-Type: application/json\r\n"
            f"X-Tenant: {turn.session % TENANTS}\r\n"
            f"X-Class: {'usual' if turn.session % 5 else 'urgent'}\r\n"
            f"Content-Length: {len(body)}\r\n\r\n"
        )
        yield turn.time, (head + body).encode()
