"""What a request costs all of jiq's processes together, beside HAProxy and nginx."""

import sys
from collections.abc import Sequence
from functools import partial
from statistics import median

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import peers
from benchmarks.support.peers import Server, wrk
from benchmarks.support.proxies import (
    MEASURED,
    OTHERS,
    ROUNDS,
    Servers,
    in_turns,
    precise_cpu_seconds,
    ratio,
)

BACKENDS = 50
LARGE = 8 << 20
FEW_ROUNDS = 1 if QUICK else 3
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
    "Content-Type: application/json",
]

ALONE = "Default policy, one dispatcher"
SHARING = "Default policy, two dispatchers"
WITH_SIDECARS = "Default policy, dispatcher and sidecar"
TARGETS = {SHARING: 1.7, WITH_SIDECARS: 3.5}

Setups = dict[str, Sequence[Server]]  # each one's processes; the first takes the requests


def start(servers: Servers, origin: Server) -> Setups:
    backends = [f"--backend=127.0.0.1:{origin.port + i}" for i in range(BACKENDS)]
    least_conn = ["--backend", origin.url, "--policy", "least-conn"]
    plain = [sys.executable, "-m", "jiq_cli"]
    return {
        "HAProxy": [servers.enter_context(peers.haproxy([origin.url], core=MEASURED))],
        "nginx": [servers.enter_context(peers.nginx([origin.url], core=MEASURED))],
        "`least-conn`, compiled": [servers.dispatcher(*least_conn)],
        "`least-conn`, plain Python": [servers.dispatcher(*least_conn, jiq=plain)],
        ALONE: [servers.dispatcher(*backends, "--slots", 2)],
        SHARING: servers.sharing(*backends, "--slots", 2),
        WITH_SIDECARS: servers.cluster(origin, BACKENDS),
    }


def cost(processes: Sequence[Server], headers: Sequence[str] = (), body_size: int = 0) -> float:
    """Microseconds of CPU for a request."""
    before = sum(precise_cpu_seconds(each.pid) for each in processes)
    load = wrk(f"{processes[0].url}/", 1, headers=headers, core=OTHERS, body_size=body_size)
    used = sum(precise_cpu_seconds(each.pid) for each in processes) - before
    return used / load.requests * 1e6


def cost_table(setups: Setups) -> str:
    gets = in_turns({name: partial(cost, each) for name, each in setups.items()})
    posting = {name: partial(cost, each, BROWSER, 2048) for name, each in setups.items()}
    posts = in_turns(posting, FEW_ROUNDS)
    rows = []
    for name, us in gets.items():
        found, target = ratio(us, gets["HAProxy"]), TARGETS.get(name)
        judged = [target, verdict(found <= target)] if target else ["", ""]
        for_a_post = ratio(posts[name], posts["HAProxy"])
        rows.append([name, f"{median(us):.1f}", f"{found:.2f}", *judged, f"{for_a_post:.2f}"])
    return table(["Setup", "CPU (µs)", "÷ HAProxy", "Target", "Met", "A POST ÷ HAProxy"], rows)


def latency(server: Server) -> float:
    return wrk(f"{server.url}/", 1, connections=1, core=OTHERS).median * 1e6


def throughput(server: Server) -> float:
    load = wrk(f"{server.url}/large", 1, connections=2, core=OTHERS)
    return load.bytes / load.seconds / 1e6


def path_table(paths: dict[str, Server]) -> str:
    us = in_turns({name: partial(latency, each) for name, each in paths.items()}, FEW_ROUNDS)
    rates = in_turns({name: partial(throughput, each) for name, each in paths.items()}, FEW_ROUNDS)
    rows = [[name, f"{median(us[name]):.0f}", f"{median(rates[name]):,.0f}"] for name in paths]
    return table(["Through", "Latency (µs)", "Large bodies (MB/s)"], rows)


def main() -> None:
    with Servers() as servers:
        origin = servers.enter_context(peers.nginx_origin(LARGE, OTHERS, ports=BACKENDS))
        setups = start(servers, origin)
        for processes in setups.values():
            cost(processes)  # this opens their connections
        costs = cost_table(setups)
        paths = path_table(
            {
                "No proxy": origin,
                "HAProxy": setups["HAProxy"][0],
                "A dispatcher": setups[ALONE][0],
                "A dispatcher and a sidecar": setups[WITH_SIDECARS][0],
            }
        )
    publish(
        "proxy_cost",
        f"""## The cost of a request

wrk keeps 64 connections busy with small GETs to an nginx that answers three bytes. The proxy has
one core, and wrk, the backend, the second dispatcher and the sidecars share the other. The default
policy has {BACKENDS} backends of two slots each, and the other setups have one backend. The second
dispatcher only hears of the requests, and all sidecars run in one process.

CPU is the user and system time of all of a setup's processes, the median of {ROUNDS} turns. The
POST has 2 KB and a browser's headers. jiq is compiled unless the row says otherwise. HAProxy is
{peers.version("haproxy")} and nginx is {peers.version("nginx")}. A process pays more for each
request if it must be woken for it, as a dispatcher before slower sidecars is, or if the backend
interrupts it.

{costs}

Latency is the median on one connection, and two connections fetch the bodies of {LARGE >> 20} MB.

{paths}
""",
    )


if __name__ == "__main__":
    main()
