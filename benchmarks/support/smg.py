"""The router smg, installed into a venv of its own and started on loopback with its mesh."""

import json
import re
import subprocess
import sys
import time
import urllib.request
import venv
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.support import peers

VERSION = "1.13.0"
HOME = Path(__file__).parents[2] / "build" / f"smg-{VERSION}"
_LINKED = re.compile(r'router_mesh_peer_connections\{peer="router-(\d+)"\} 1')


def program() -> Path:
    if not (HOME / "installed").exists():
        print(f"Installing smg {VERSION} into {HOME}.", file=sys.stderr)
        venv.create(HOME, clear=True, with_pip=True)
        install = ["install", "-q", "--disable-pip-version-check", f"smg=={VERSION}"]
        subprocess.run(
            [HOME / "bin" / "python", "-m", "pip", *install], stdout=sys.stderr, check=True
        )
        (HOME / "installed").touch()
    return HOME / "bin" / "smg"


@contextmanager
def routers(count: int, backends: Sequence[str], *options: object) -> Iterator[list[str]]:
    """Their URLs, once each has found every backend healthy and is linked to every other."""
    with ExitStack() as running:
        ports, first = [], []
        for number in range(count):
            ports.append(port := peers.free_ports(3))
            mesh = ["--enable-mesh", "--mesh-host", "127.0.0.1", "--mesh-port", port + 2]
            mesh += ["--mesh-server-name", f"router-{number}", *first]
            running.enter_context(peers.serving(_command(port, backends, *options, *mesh), port))
            first = first or ["--mesh-peer-urls", f"127.0.0.1:{port + 2}"]
        _wait_for(ports, len(backends))
        yield [f"http://127.0.0.1:{port}" for port in ports]


@contextmanager
def alone(backends: Sequence[str], *options: object, core: int) -> Iterator[peers.Server]:
    """One router with no mesh, on one core."""
    port = peers.free_ports(2)
    with peers.serving(_command(port, backends, *options), port, core) as router:
        _wait_for([port], len(backends))
        yield router


def _command(port: int, backends: Sequence[str], *options: object) -> list[object]:
    return [
        *(program(), "launch", "--host", "127.0.0.1", "--port", port, *options),
        *("--prometheus-host", "127.0.0.1", "--prometheus-port", port + 1),
        *("--disable-tokenizer-autoload", "--log-level", "error", "--worker-urls", *backends),
    ]


def _wait_for(ports: Sequence[int], backends: int) -> None:
    deadline = time.monotonic() + 120
    while missing := _missing(ports, backends):
        if time.monotonic() > deadline:
            raise SystemExit(f"smg's routers did not find {missing}")
        time.sleep(0.5)


def _missing(ports: Sequence[int], backends: int) -> str:
    links = set()
    for number, port in enumerate(ports):
        workers = json.loads(_get(port, "/workers"))["workers"]
        if sum(worker["is_healthy"] for worker in workers) < backends:
            return "their servers"
        named = _LINKED.findall(_get(port + 1, "/metrics"))
        links |= {frozenset((number, int(other))) for other in named}
    pairs = len(ports) * (len(ports) - 1) // 2
    return f"each other: {len(links)} of {pairs} pairs are linked" if len(links) < pairs else ""


def _get(port: int, path: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", timeout=10) as answer:
        return answer.read().decode()
