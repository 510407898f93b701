"""The CPU that a streamed chat costs, with a tenant's key and a budget, beside smg and HAProxy."""

import statistics
import tempfile
from functools import partial
from hashlib import sha256
from pathlib import Path

import psutil

from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import peers, smg
from benchmarks.support.lockstep import TOKENS, Chats
from benchmarks.support.peers import Server, free_port, free_ports
from benchmarks.support.proxies import (
    MEASURED,
    OTHERS,
    Servers,
    _wait_for_workers,
    in_turns,
    installed_jiq,
    precise_cpu_seconds,
    ratio,
)

SERVERS, STREAMS = 4, 32
ROUNDS = 3 if QUICK else 15
SHORT, LONG = 8_000, 100_000  # bytes of a prompt
TARGET = 1.0
PLAIN, SIDECARS, SMG = "jiq, plain backends", "jiq, with sidecars", f"smg {smg.VERSION}"

KEY = "jiq-" + "k" * 43
_TENANTS = f"""[tenants.chat]
keys = ["sha256:{sha256(KEY.encode()).hexdigest()}"]
requests = "1000000/min"
tokens = "1000000000/min"
"""


def dispatcher(servers: Servers, *options: object) -> tuple[Server, int]:
    config = Path(servers.enter_context(tempfile.TemporaryDirectory()), "jiq.toml")
    config.write_text(_TENANTS)
    admin = free_port()
    options = ("--admin", admin, "--api", "openai", "--config", config, *options)
    return servers.jiq("dispatcher", *options), admin


def with_plain_backends(servers: Servers, urls: list[str]) -> list[Server]:
    entry, admin = dispatcher(servers, *(f"--backend={url}" for url in urls))
    _wait_for_workers(admin, len(urls))
    return [entry]


def with_sidecars(servers: Servers, urls: list[str]) -> list[Server]:
    control, first = free_port(), free_ports(len(urls))
    entry, admin = dispatcher(servers, "--control", control)
    command = [*installed_jiq(), "worker", "--listen", first, "--api", "openai"]
    command += ["--dispatcher", control, "--drain-timeout", 0, *(f"--backend={u}" for u in urls)]
    sidecars = servers.enter_context(peers.serving(command, first, MEASURED))
    _wait_for_workers(admin, len(urls))
    return [entry, sidecars]


def with_smg(servers: Servers, urls: list[str]) -> list[Server]:
    return [servers.enter_context(smg.alone(urls, "--policy", "cache_aware", core=MEASURED))]


def cpu_seconds(processes: list[Server]) -> float:
    """The processes that parse large bodies count too."""
    pids = [each.pid for each in processes]
    pids += [child.pid for pid in pids for child in psutil.Process(pid).children()]
    return sum(map(precise_cpu_seconds, pids))


def cpu_for_each(chats: Chats, processes: list[Server], size: int) -> float:
    before = cpu_seconds(processes)
    chats.run(processes[0].port, size, KEY)
    return (cpu_seconds(processes) - before) / chats.streams


def main() -> None:
    with Chats(SERVERS, STREAMS) as chats, Servers() as servers:
        haproxy = servers.enter_context(peers.haproxy(chats.urls, core=MEASURED, streams=True))
        setups = {
            PLAIN: with_plain_backends(servers, chats.urls),
            SIDECARS: with_sidecars(servers, chats.urls),
            SMG: with_smg(servers, chats.urls),
            f"HAProxy {peers.version('haproxy')}": [haproxy],
        }
        peers.pin(0, OTHERS)
        cases = {
            (name, size): partial(cpu_for_each, chats, processes, size)
            for size in (SHORT, LONG)
            for name, processes in setups.items()
        }
        in_turns(cases, 1)  # which opens the connections
        results = in_turns(cases, ROUNDS)
    ratios = {name: ratio(results[name, SHORT], results[SMG, SHORT]) for name in setups}
    times = {case: f"{1e3 * statistics.median(each):.2f}" for case, each in results.items()}
    rows = [[n, times[n, SHORT], f"{ratios[n]:.2f}", times[n, LONG]] for n in setups]
    parts = [
        "## The cost of a chat",
        f"This is the CPU time for one streamed chat of {TOKENS} tokens, in every process of the "
        "balancer. jiq runs compiled, with `--api openai` and its defaults. It checks a tenant's "
        "key, charges two budgets, routes by prefix, and keeps the text so that the stream can "
        "move. smg routes by prefix (`cache_aware`), with no mesh, key or budget. HAProxy reads "
        "no body.",
        table(["Setup", "Chat of 8 KB (ms)", "÷ smg", "Prompt of 100 KB (ms)"], rows),
        f"With plain backends, the target is at most {TARGET:g} times smg's CPU. "
        f"Met: {verdict(ratios[PLAIN] <= TARGET)}.",
        f"{STREAMS} chats run at once on {SERVERS} stand-ins for vLLM. Each event is read before "
        "the next of its stream is written, so none travel together. The figures are medians of "
        f"{ROUNDS} turns, and each ratio is taken within a turn.",
    ]
    publish("chat_cost", "\n\n".join(parts))


if __name__ == "__main__":
    main()
