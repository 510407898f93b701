"""HAProxy, nginx and wrk, started on loopback and stopped again, and what a process has used."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random

import psutil


@dataclass(frozen=True)
class Server:
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"


def program(name: str) -> str:
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if path is None:
        raise SystemExit(f"{name} is not installed; Debian's package has the same name")
    return path


def version(name: str) -> str:
    said = subprocess.run([program(name), "-v"], capture_output=True, text=True)
    number = re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr)
    return number[0] if number else "unknown"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def free_ports(count: int) -> int:
    """The first of `count` free ports in a row, below those that the system hands out."""
    firsts = range(20_000, 32_000 - count, count)
    # In random order, or two processes that look at once would pick the same.
    for first in Random().sample(firsts, len(firsts)):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise RuntimeError(f"there are no {count} free ports in a row")


def pin(pid: int, core: int | None) -> None:
    """Keep a process on one of the cores that we may use, counted from 0."""
    if core is not None and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(pid, {cores[core % len(cores)]})


def cpu_seconds(pid: int) -> float:
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


@contextmanager
def serving(command: Sequence[object], port: int, core: int | None = None) -> Iterator[Server]:
    """Run `command` from when it accepts on `port` to the end of the block."""
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
        try:
            pin(process.pid, core)
            deadline = time.monotonic() + 60
            while not _accepts(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start: {log.read().decode()}")
                time.sleep(0.02)
            yield Server(port, process.pid)
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def haproxy(
    backends: Sequence[str],
    balance: str = "leastconn",
    core: int | None = None,
    streams: bool = False,
    connections: int = 4000,
) -> Iterator[Server]:
    """One single-threaded HAProxy over these backends. Before `h2c://` ones it takes HTTP/2.

    Unless it `streams`, it may hold a part of an answer back for 200 ms, to fill a packet.
    """
    no_delay = "  option http-no-delay\n" * streams
    proto = " proto h2" if backends[0].startswith("h2c") else ""
    port = free_port()
    servers = "".join(f"  server s{i} {_authority(url)}{proto}\n" for i, url in enumerate(backends))
    with tempfile.TemporaryDirectory() as directory:
        config = Path(directory, "haproxy.cfg")
        config.write_text(
            f"global\n  nbthread 1\n  maxconn {connections}\n"
            "defaults\n  mode http\n  timeout connect 5s\n  timeout client 5m\n"
            "  timeout server 5m\n"
            f"listen main\n  bind 127.0.0.1:{port}{proto}\n  balance {balance}\n"
            f"  option forwardfor\n  http-reuse always\n{no_delay}{servers}"
        )
        with serving([program("haproxy"), "-db", "-f", config], port, core) as server:
            yield server


@contextmanager
def nginx(
    backends: Sequence[str],
    balance: str = "least_conn",
    core: int | None = None,
    log: tuple[Path, str] | None = None,
) -> Iterator[Server]:
    """One single-process nginx over these backends. An empty `balance` is round robin.

    `log` is a file for its access log, and the format.
    """
    logging = f"access_log {log[0]} chosen; " if log else ""
    port = free_port()
    servers = "".join(f"server {_authority(url)}; " for url in backends)
    http = (
        f"upstream app {{ {balance and balance + ';'} {servers} keepalive 1024; "
        "keepalive_requests 100000000; }\n"
        f"log_format chosen '{log[1] if log else '-'}';\n"
        f"server {{ listen 127.0.0.1:{port} backlog=4096; {logging}"
        "location / { proxy_pass http://app; "
        'proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $http_host; '
        "proxy_set_header X-Forwarded-For $remote_addr; proxy_buffering off; "
        "proxy_read_timeout 5m; } }"
    )
    with _nginx(http, port, core) as server:
        yield server


@contextmanager
def buffering_nginx(backend: str) -> Iterator[Server]:
    """nginx with its defaults, which buffer both ways, and with no limit on a body."""
    port = free_port()
    http = (
        f"server {{ listen 127.0.0.1:{port} backlog=4096; client_max_body_size 0; "
        f"location / {{ proxy_pass {backend}; proxy_set_header Host $http_host; }} }}"
    )
    with _nginx(http, port, None) as server:
        yield server


@contextmanager
def nginx_origin(
    large: int = 0, core: int | None = None, ports: int = 1, http2: bool = False
) -> Iterator[Server]:
    """The cheapest of backends, on `ports` ports in a row. `/large` gives `large` bytes."""
    port = free_port() if ports == 1 else free_ports(ports)
    how = "http2 backlog=4096" if http2 else "backlog=4096"
    listens = "".join(f"listen 127.0.0.1:{port + i} {how}; " for i in range(ports))
    with tempfile.TemporaryDirectory() as root:
        with Path(root, "large").open("wb") as sparse:
            sparse.truncate(large)
        http = (
            f"server {{ {listens}"
            f"location = /large {{ root {root}; sendfile on; }} "
            'location / { return 200 "ok\\n"; } }'
        )
        with _nginx(http, port, core) as server:
            yield server


@contextmanager
def _nginx(http: str, port: int, core: int | None) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as directory:
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{kind}_temp_path {directory}/{kind}; " for kind in kinds)
        config = Path(directory, "nginx.conf")
        config.write_text(
            f"daemon off; master_process off; pid {directory}/pid; error_log stderr;\n"
            "events { worker_connections 8192; }\n"
            f"http {{ access_log off; keepalive_requests 100000000; {paths}\n{http}\n}}\n"
        )
        command = [program("nginx"), "-p", directory, "-e", "stderr", "-c", config]
        with serving(command, port, core) as server:
            yield server


def _authority(url: str) -> str:
    return url.rpartition("://")[2].rstrip("/")


@dataclass(frozen=True)
class WrkResult:
    requests: int
    bytes: int
    seconds: float
    median: float


_WRK_REPORT = """done = function(summary, latency)
  local e = summary.errors
  io.write(string.format("RESULT %d %.0f %d %d %d\\n", summary.requests, summary.bytes,
    summary.duration, latency:percentile(50), e.connect + e.read + e.write + e.status + e.timeout))
end
"""


def wrk(
    url: str,
    seconds: int,
    connections: int = 64,
    headers: Sequence[str] = (),
    core: int | None = None,
    body_size: int = 0,
) -> WrkResult:
    """Closed-loop load from one thread, of POSTs if there is a body. A failure is an error."""
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(_WRK_REPORT)
        if body_size:
            script.write(f'wrk.method, wrk.body = "POST", string.rep("x", {body_size})\n')
        script.flush()
        command = [program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
        command += ["-s", script.name, *(f"-H{header}" for header in headers), url]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, preexec_fn=lambda: pin(0, core)
        )
        said = process.communicate()[0]
    requests, size, duration, median, errors = map(int, said.rpartition("RESULT")[2].split())
    if errors or not requests:
        raise RuntimeError(f"requests to {url} failed:\n{said}")
    return WrkResult(requests, size, duration / 1e6, median / 1e6)
