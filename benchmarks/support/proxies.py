"""jiq's processes on cores of their own, and the CPU time that they use."""

import json
import statistics
import sys
import time
import urllib.request
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from benchmarks.report import QUICK
from benchmarks.support import peers
from benchmarks.support.compiled import compiled_path
from benchmarks.support.peers import Server, cpu_seconds, free_port

MEASURED, OTHERS = 0, 1  # cores
ROUNDS = 3 if QUICK else 7

Name = TypeVar("Name")


def installed_jiq() -> list[str]:
    """The command as `pip install .` leaves it."""
    return ["env", f"PYTHONPATH={compiled_path()}", sys.executable, "-m", "jiq_cli"]


class Servers(ExitStack):
    def jiq(
        self, role: str, *options: object, core: int = MEASURED, jiq: Sequence[str] = ()
    ) -> Server:
        port = free_port()
        command = [*(jiq or installed_jiq()), role, "--listen", port, *options]
        return self.enter_context(peers.serving([*command, "--drain-timeout", 0], port, core))

    def dispatcher(self, *options: object, jiq: Sequence[str] = ()) -> Server:
        admin = free_port()
        dispatcher = self.jiq("dispatcher", "--admin", admin, *options, jiq=jiq)
        _wait_for_workers(admin, 0)
        return dispatcher

    def sharing(self, *options: object) -> tuple[Server, Server]:
        """Two dispatchers that share plain backends. The second runs on the other core."""
        controls, admins = [free_port(), free_port()], [free_port(), free_port()]
        options = (*options, *(f"--peer=127.0.0.1:{control}" for control in controls))
        first, second = (
            self.jiq("dispatcher", "--control", control, "--admin", admin, *options, core=core)
            for control, admin, core in zip(controls, admins, (MEASURED, OTHERS), strict=True)
        )
        _wait_for_state(admins[0], lambda state: bool(state["peers"]))
        return first, second

    def cluster(self, origin: Server, workers: int) -> tuple[Server, Server]:
        """A dispatcher with the default policy, and the one process that holds its sidecars."""
        control, admin = free_port(), free_port()
        dispatcher = self.jiq("dispatcher", "--control", control, "--admin", admin)
        first = peers.free_ports(workers)
        command = [*installed_jiq(), "worker", "--listen", first, "--slots", 2]
        command += ["--dispatcher", control]
        command += [f"--backend=127.0.0.1:{origin.port + i}" for i in range(workers)]
        sidecars = self.enter_context(
            peers.serving([*command, "--drain-timeout", 0], first, OTHERS)
        )
        _wait_for_workers(admin, workers)
        return dispatcher, sidecars


def _wait_for_workers(admin: int, count: int) -> None:
    _wait_for_state(admin, lambda state: sum(w["available"] for w in state["workers"]) >= count)


def _wait_for_state(admin: int, is_wanted: Callable[[dict], bool]) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(OSError), direct.open(f"http://127.0.0.1:{admin}/state") as answer:
            if is_wanted(json.load(answer)):
                return
        time.sleep(0.1)
    raise RuntimeError("the dispatcher did not start, or its workers or peers did not join")


def precise_cpu_seconds(pid: int) -> float:
    """Linux counts nanoseconds for each thread. The usual count goes in steps of 10 ms."""
    threads = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(thread.split()[0]) for thread in threads) / 1e9 or cpu_seconds(pid)


def in_turns(
    cases: dict[Name, Callable[[], float]], rounds: int = ROUNDS
) -> dict[Name, list[float]]:
    """Each case's results. They take turns, so that a drift of the machine touches all alike."""
    results = [{name: case() for name, case in cases.items()} for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in cases}


def ratio(results: list[float], base: list[float]) -> float:
    """The median of the ratios within each turn, which a drift between turns leaves alone."""
    return statistics.median(one / other for one, other in zip(results, base, strict=True))
