"""A dispatcher's memory with many idle connections, and with a large body and a slow party."""

import socket
import threading
import time
from contextlib import ExitStack

import psutil

from benchmarks.report import QUICK, publish, table
from benchmarks.support import peers
from benchmarks.support.peers import Server
from benchmarks.support.proxies import Servers
from jiq_common.net.loop import raise_file_limit

CONNECTIONS = 2_000 if QUICK else 9_000
FILES = 2 * CONNECTIONS + 500  # HAProxy sets two aside for each connection
BODY = (1 << 27) if QUICK else (1 << 30)
SLOW = 100e6  # bytes a second, far below what the other side offers
STALL = 2.0


def megabytes(server: Server) -> float:
    return psutil.Process(server.pid).memory_info().rss / 1e6


def with_idle_connections(server: Server, count: int) -> float:
    with ExitStack() as held:
        for _ in range(count):
            client = held.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
            client.sendall(b"GET / HTTP/1.1\r\nHost: h\r\n\r\n")
            if not client.recv(4096).startswith(b"HTTP/1.1 200"):
                raise RuntimeError("a request failed")
        if psutil.Process(server.pid).num_fds() < count:
            raise RuntimeError("the connections were not kept")
        return megabytes(server)


def peak_while_reading_slowly(reader: socket.socket, server: Server) -> float:
    """Read a head and BODY bytes, after a stall. Returns the server's largest size meanwhile."""
    reader.settimeout(30)
    time.sleep(STALL)
    peak, start = megabytes(server), time.monotonic()
    received = len(reader.recv(1 << 16).partition(b"\r\n\r\n")[2])
    while received < BODY:
        data = reader.recv(1 << 20)
        if not data:
            raise RuntimeError(f"the body ended after {received} bytes")
        received += len(data)
        peak = max(peak, megabytes(server))
        time.sleep(max(start + received / SLOW - time.monotonic(), 0))
    return peak


def download_growth(server: Server) -> float:
    before = with_idle_connections(server, 1)
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(b"GET /large HTTP/1.1\r\nHost: h\r\n\r\n")
        return peak_while_reading_slowly(client, server) - before


def upload_growth(servers: Servers) -> float:
    def upload() -> None:
        client.sendall(b"PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n" % BODY)
        for _ in range(BODY >> 20):
            client.sendall(bytes(1 << 20))

    listener = servers.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(30)
    server = servers.dispatcher("--backend", f"127.0.0.1:{listener.getsockname()[1]}")
    before = megabytes(server)
    client = servers.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
    threading.Thread(target=upload, daemon=True).start()
    while True:  # health checks connect too
        app = servers.enter_context(listener.accept()[0])
        if app.recv(3, socket.MSG_PEEK) == b"PUT":
            return peak_while_reading_slowly(app, server) - before


def main() -> None:
    if raise_file_limit() < FILES:
        raise SystemExit(f"this needs {FILES} open files; raise `ulimit -n`")
    with Servers() as servers:
        origin = servers.enter_context(peers.nginx_origin(BODY))
        dispatcher = servers.dispatcher("--backend", origin.url)
        resting = with_idle_connections(dispatcher, 1)
        download = download_growth(dispatcher)
        idle = with_idle_connections(dispatcher, CONNECTIONS)
        upload = upload_growth(servers)
        _, sidecar = servers.cluster(origin, 1)
        sidecar_resting = megabytes(sidecar)
        rival = servers.enter_context(peers.haproxy([origin.url], connections=CONNECTIONS + 100))
        theirs = [with_idle_connections(rival, count) for count in (1, CONNECTIONS)]
    rows = [
        ["A dispatcher", f"{resting:.0f} MB", f"{idle:.0f} MB"],
        ["A sidecar", f"{sidecar_resting:.0f} MB", ""],
        [f"HAProxy {peers.version('haproxy')}", *(f"{each:.0f} MB" for each in theirs)],
    ]
    publish(
        "proxy_memory",
        f"""## Memory

{table(["Resident size", "At rest", f"With {CONNECTIONS:,} idle connections"], rows)}

A dispatcher that relays {BODY >> 20:,} MiB to a slow client or a slow server grows by at most \
{max(download, upload):.1f} MB. The kernel's socket buffers are not counted.
""",
    )


if __name__ == "__main__":
    main()
