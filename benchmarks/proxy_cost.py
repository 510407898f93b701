"""What a request costs in each process, beside HAProxy and nginx."""

import json
import statistics
import sys
import time
import urllib.request
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import peers
from benchmarks.support.peers import Server, cpu_seconds, free_port, wrk

MEASURED, OTHERS = 0, 1  # cores
ROUNDS, SECONDS = (3, 1) if QUICK else (5, 2)
BEHIND = "HAProxy before the same sidecars"
LARGE = 8 << 20
BROWSER = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: en-US,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Connection: keep-alive",
    "Referer: https://example.com/some/page",
    "Cookie: session=" + "c" * 200,
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
]


class Servers(ExitStack):
    def jiq(self, role: str, *options: object, core: int = MEASURED) -> Server:
        port = free_port()
        command = [sys.executable, "-m", "jiq_cli", role, "--listen", port, *options]
        return self.enter_context(peers.serving([*command, "--drain-timeout", 0], port, core))

    def dispatcher(self, *options: object) -> Server:
        admin = free_port()
        dispatcher = self.jiq("dispatcher", "--admin", admin, *options)
        _wait_for_workers(admin, 0)
        return dispatcher

    def cluster(self, origin: Server, workers: int) -> tuple[Server, Server]:
        """A dispatcher with the default policy, and the one process that holds its sidecars."""
        control, admin = free_port(), free_port()
        dispatcher = self.jiq("dispatcher", "--control", control, "--admin", admin)
        first = peers.free_ports(workers)
        command = [sys.executable, "-m", "jiq_cli", "worker", "--listen", first, "--slots", 2]
        command += ["--dispatcher", control]
        command += [f"--backend=127.0.0.1:{origin.port + i}" for i in range(workers)]
        sidecars = self.enter_context(
            peers.serving([*command, "--drain-timeout", 0], first, OTHERS)
        )
        _wait_for_workers(admin, workers)
        return dispatcher, sidecars


def _wait_for_workers(admin: int, count: int) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(OSError), direct.open(f"http://127.0.0.1:{admin}/state") as answer:
            if sum(worker["available"] for worker in json.load(answer)["workers"]) >= count:
                return
        time.sleep(0.1)
    raise RuntimeError("the dispatcher did not start, or its workers did not join")


def cost(entry: Server, measured: Server | None = None, headers: Sequence[str] = ()) -> float:
    """Microseconds of CPU per request."""
    pid = (measured or entry).pid
    before = cpu_seconds(pid)
    requests = wrk(f"{entry.url}/", SECONDS, headers=headers, core=OTHERS).requests
    return (cpu_seconds(pid) - before) / requests * 1e6


def in_turns(cases: dict[str, Callable[[], float]], rounds: int = ROUNDS) -> dict[str, float]:
    """Each case's median. They take turns, so that a drift of the machine touches all alike."""
    results = [{name: case() for name, case in cases.items()} for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in cases}


def cost_table(us: dict[str, float]) -> str:
    def row(name: str, base: str = "HAProxy", target: float | None = None) -> list[object]:
        ratio = us[name] / us[base]
        judged = [f"{target:g}", verdict(ratio <= target)] if target else ["", ""]
        return [name, f"{us[name]:.1f}", f"{ratio:.2f} × {base}", *judged]

    rows = [
        ["HAProxy", f"{us['HAProxy']:.1f}", "", "", ""],
        row("nginx"),
        row("dispatcher, `least-conn`", target=2),
        row("dispatcher, default policy, 50 workers", target=3),
        row(BEHIND),
        row("dispatcher, default policy, 50 workers", BEHIND, 3),
        row("the same, 500 workers", "dispatcher, default policy, 50 workers", 1.2),
        row("router"),
        row("sidecar"),
        row("HAProxy, a browser's headers"),
        row("dispatcher, `least-conn`, a browser's headers", "HAProxy, a browser's headers"),
    ]
    rows[6][2] = rows[6][2].replace("dispatcher, default policy, ", "")
    return table(["Process", "CPU per request (µs)", "Ratio", "At most", "Met"], rows)


def path_table(paths: dict[str, Server]) -> str:
    def latency(server: Server) -> Callable[[], float]:
        return lambda: wrk(f"{server.url}/", 1, connections=1, core=OTHERS).median * 1e6

    def throughput(server: Server) -> float:
        result = wrk(f"{server.url}/large", SECONDS, connections=2, core=OTHERS)
        return result.bytes / result.seconds / 1e6

    us = in_turns({name: latency(server) for name, server in paths.items()}, 1 if QUICK else 3)
    rows = [
        [name, f"{us[name]:.0f}", f"{us[name] - us['direct']:.0f}", f"{throughput(server):,.0f}"]
        for name, server in paths.items()
    ]
    return table(["Path", "Median latency (µs)", "Added (µs)", "Large bodies (MB/s)"], rows)


def main() -> None:
    with Servers() as servers:
        origin = servers.enter_context(peers.nginx_origin(LARGE, OTHERS, ports=500))
        haproxy = servers.enter_context(peers.haproxy([origin.url], core=MEASURED))
        nginx = servers.enter_context(peers.nginx([origin.url], core=MEASURED))
        plain = servers.dispatcher("--backend", origin.url, "--policy", "least-conn")
        few, sidecars = servers.cluster(origin, 50)
        urls = [f"http://127.0.0.1:{sidecars.port + i}" for i in range(50)]
        like_for_like = servers.enter_context(peers.haproxy(urls, core=MEASURED))
        many, _ = servers.cluster(origin, 500)
        router = servers.jiq("router", "--dispatcher", plain.port, core=OTHERS)
        whole = servers.jiq("router", "--dispatcher", few.port)
        for server in (haproxy, like_for_like, nginx, plain, few, many, router):
            wrk(f"{server.url}/", 1, core=OTHERS)
        costs = in_turns(
            {
                "HAProxy": lambda: cost(haproxy),
                "nginx": lambda: cost(nginx),
                "dispatcher, `least-conn`": lambda: cost(plain),
                "dispatcher, default policy, 50 workers": lambda: cost(few),
                BEHIND: lambda: cost(like_for_like),
                "the same, 500 workers": lambda: cost(many),
                "router": lambda: cost(router),
                "sidecar": lambda: cost(few, sidecars),
                "HAProxy, a browser's headers": lambda: cost(haproxy, headers=BROWSER),
                "dispatcher, `least-conn`, a browser's headers": lambda: cost(plain, None, BROWSER),
            }
        )
        paths = {"direct": origin, "HAProxy": haproxy, "nginx": nginx, "dispatcher": plain}
        paths_table = path_table(paths | {"router, dispatcher and sidecar": whole})
    publish(
        "proxy_cost",
        f"""## The cost of a request

wrk keeps 64 connections busy with small GETs to an nginx that answers three bytes. The proxy has
one core to itself, and wrk, the backend, the router and the sidecars (two slots each, all in one
process) share the other. The figures are user plus system CPU time, the median of {ROUNDS} turns
of {SECONDS} s, with metrics on, beside HAProxy {peers.version("haproxy")} and nginx
{peers.version("nginx")}.

The default policy is compared twice. Facing nginx directly, HAProxy has its core full and handles
many requests at each waking. The sidecars are too slow to fill a proxy's core, so any proxy before
them sleeps every few requests, and pays for each waking.

{cost_table(costs)}

Latency is for one connection, and throughput for two that fetch {LARGE >> 20} MB bodies.

{paths_table}
""",
    )


if __name__ == "__main__":
    main()
