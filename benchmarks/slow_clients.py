"""What 200 slow clients do to everyone else before four sync workers, beside nginx."""

import asyncio
import socket
import sys
import tempfile
from contextlib import suppress
from functools import partial
from random import Random
from statistics import quantiles
from time import monotonic

from benchmarks.report import QUICK, millis, publish, table
from benchmarks.support import peers, sync_app
from benchmarks.support.proxies import Servers
from jiq_common.net.loop import raise_file_limit, run

WORKERS = 4
SLOW_CLIENTS = 200
LIFE = 10.0  # of one slow request; then its client makes the next
RATE = 80
SECONDS = 4 if QUICK else 20
PATIENCE = 3.0
_STEPS = 20
NGINX, BUFFERED, DEFAULT = "nginx", "jiq with `--buffer`", "jiq without it"


async def trickle(port, size, chunked):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        framing = b"Transfer-Encoding: chunked" if chunked else b"Content-Length: %d" % size
        writer.write(b"POST / HTTP/1.1\r\nHost: h\r\n%b\r\n\r\n" % framing)
        part = bytes(size // _STEPS)
        for _ in range(_STEPS):
            await asyncio.sleep(LIFE / _STEPS)
            writer.write(b"%x\r\n%b\r\n" % (len(part), part) if chunked else part)
        writer.write(b"0\r\n\r\n" if chunked else b"")
        return (await reader.readline())[9:12] == b"200"
    finally:
        writer.transport.abort()


async def never_read(port):
    loop = asyncio.get_running_loop()
    with socket.socket() as sock:
        sock.setblocking(False)
        await loop.sock_connect(sock, ("127.0.0.1", port))
        await loop.sock_sendall(sock, b"GET /large HTTP/1.1\r\nHost: h\r\n\r\n")
        await asyncio.sleep(LIFE)
        return (await loop.sock_recv(sock, 12))[9:] == b"200"


KINDS = [
    *[never_read] * 3,
    partial(trickle, size=600, chunked=False),
    partial(trickle, size=2_000_000, chunked=False),
    partial(trickle, size=100_000, chunked=True),
]


async def be_slow(port, index, outcomes):
    await asyncio.sleep(LIFE * index / SLOW_CLIENTS)
    while True:
        served = False
        with suppress(OSError):
            served = await KINDS[index % len(KINDS)](port)
        outcomes.append(served)
        await asyncio.sleep(0 if served else 1)


async def ask(port):
    """Seconds for a quick request, or PATIENCE if it fails or takes longer."""
    start = monotonic()
    with suppress(OSError):
        async with asyncio.timeout(PATIENCE):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            try:
                writer.write(b"GET / HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
                if (await reader.read())[9:12] == b"200":
                    return monotonic() - start
            finally:
                writer.close()
    return PATIENCE


async def measure(port, seconds):
    outcomes, asked, rng = [], [], Random(1)
    slow = [asyncio.create_task(be_slow(port, n, outcomes)) for n in range(SLOW_CLIENTS)]
    await asyncio.sleep(LIFE)
    due = start = monotonic()
    while (due := due + rng.expovariate(RATE)) < start + seconds:
        await asyncio.sleep(due - monotonic())
        asked.append(asyncio.create_task(ask(port)))
    times = await asyncio.gather(*asked)
    for task in slow:
        task.cancel()
    await asyncio.wait(slow)
    return times, outcomes


def start(servers, name):
    """The port of this proxy, which has a gunicorn of its own."""
    port, home = peers.free_port(), servers.enter_context(tempfile.TemporaryDirectory())
    command = ["env", f"HOME={home}", sys.executable, "-m", "gunicorn", "-w", WORKERS]
    command += ["-b", f"127.0.0.1:{port}", "--graceful-timeout", 1, f"{sync_app.__name__}:app"]
    app = servers.enter_context(peers.serving(command, port))
    if name == NGINX:
        return servers.enter_context(peers.buffering_nginx(app.url)).port
    buffer = ["--buffer"] * (name == BUFFERED)
    return servers.jiq("dispatcher", "--backend", app.url, *buffer, core=None).port


async def side_by_side(ports):
    runs = (measure(port, 2 if name == DEFAULT else SECONDS) for name, port in ports.items())
    return dict(zip(ports, await asyncio.gather(*runs), strict=True))


def row(name, times, outcomes):
    cuts = quantiles(times, n=100, method="inclusive")
    given_up = f"{times.count(PATIENCE)} of {len(times):,}"
    return [name, millis(cuts[49]), millis(cuts[98]), given_up, outcomes.count(False)]


def main():
    raise_file_limit()
    with Servers() as servers:
        ports = {name: start(servers, name) for name in (NGINX, BUFFERED, DEFAULT)}
        rows = [row(name, *result) for name, result in run(side_by_side(ports)).items()]
    publish(
        "slow_clients",
        f"""## Slow clients

Behind each proxy, {WORKERS} sync workers of gunicorn take {millis(sync_app.WORK)} a request. \
{SLOW_CLIENTS} slow clients trickle uploads, or ask for {sync_app.LARGE / 1e6:g} MB and read \
nothing, for {LIFE:g} s at a time. The table times {RATE} quick requests a second among them, \
which are given up after {PATIENCE:g} s. The proxies run side by side.

{table(["Proxy", "Median", "p99", "Given up", "Slow ones failed"], rows)}
""",
    )


if __name__ == "__main__":
    main()
