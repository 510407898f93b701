"""What gRPC costs in CPU and over a long round trip, and what one stalled stream does."""

import asyncio
import socket
import time
from functools import partial
from statistics import median

import h2.connection
import h2.events
from h2.settings import SettingCodes

from benchmarks.proxy_memory import BODY, megabytes
from benchmarks.report import QUICK, publish, table, verdict
from benchmarks.support import peers
from benchmarks.support.far import SEND_BUFFER, far
from benchmarks.support.grpc_servers import channel_to, grpc_servers
from benchmarks.support.proxies import (
    MEASURED,
    OTHERS,
    Servers,
    in_turns,
    precise_cpu_seconds,
    ratio,
)

AT_ONCE, MESSAGE = 32, bytes(100)
ROUNDS, EACH = (1, 20) if QUICK else (5, 25)
LARGE, ROUND_TRIP, MOST_DELAY = bytes(30_000_000), 0.04, 1.3
WINDOW, SAMPLE, MOST_GROWTH, MOST_SLOWING = 4 << 20, 8 << 20, 20, 1.1


async def make_calls(channel):
    echo = channel.unary_unary("/b.B/Echo")
    for _ in range(EACH):
        await echo(MESSAGE)
    return EACH


async def exchange_messages(channel):
    """Each waits for its answer, so no two share a frame."""
    chat = channel.stream_stream("/b.B/Chat")()
    for _ in range(2 * EACH):
        await chat.write(MESSAGE)
        await chat.read()
    await chat.done_writing()
    await chat.code()
    return 4 * EACH


async def microseconds_each(server, load):
    async with channel_to(server.url) as channel:
        await channel.unary_unary("/b.B/Echo")(MESSAGE)
        before = precise_cpu_seconds(server.pid)
        counts = await asyncio.gather(*(load(channel) for _ in range(AT_ONCE)))
        return (precise_cpu_seconds(server.pid) - before) / sum(counts) * 1e6


def row(name, theirs, ours, target=None):
    times = ratio(ours, theirs)
    judged = [f"at most {target}", verdict(times <= target)] if target else ["", ""]
    return [name, *(f"{median(each):.0f}" for each in (theirs, ours)), f"{times:.2f}", *judged]


def cpu_rows(servers, url):
    proxies = [
        servers.enter_context(peers.haproxy([url], core=MEASURED)),
        servers.dispatcher("--backend", url, "--policy", "least-conn"),
    ]
    loads = {
        ("CPU for a unary call (µs)", 2.2): make_calls,
        ("CPU for a message on a stream (µs)", 3): exchange_messages,
    }

    def measure(proxy, load):
        return asyncio.run(microseconds_each(proxy, load))

    cases = {(key, p): partial(measure, p, load) for key, load in loads.items() for p in proxies}
    us = in_turns(cases, ROUNDS)
    return [row(name, *(us[(name, most), p] for p in proxies), most) for name, most in loads]


async def time_large_echoes(url):
    """The milliseconds for the first on a new connection, and for the second."""
    times = []
    async with channel_to(url) as channel:
        echo = channel.unary_unary("/b.B/Echo")
        await echo(MESSAGE)
        for _ in range(2):
            start = time.perf_counter()
            if len(await echo(LARGE)) != len(LARGE):
                raise RuntimeError("the echo is not whole")
            times.append((time.perf_counter() - start) * 1e3)
    return times


def distance_rows(servers, url):
    def distant(url, room=SEND_BUFFER):
        return servers.enter_context(far(url, ROUND_TRIP, room, MEASURED))

    direct, near = distant(url), servers.dispatcher("--backend", url).url
    urls = [direct, distant(near), servers.dispatcher("--backend", direct).url]
    urls += [distant(each, 1 << 30) for each in (url, near)]
    cases = {url: lambda url=url: asyncio.run(time_large_echoes(url)) for url in urls}
    alone, far_client, far_server, unlimited, unlimited_client = (
        list(zip(*turns, strict=True)) for turns in in_turns(cases, ROUNDS).values()
    )
    name = f"A {len(LARGE) / 1e6:.0f} MB message at a round trip of {ROUND_TRIP * 1e3:.0f} ms (ms)"
    return [
        row(name, alone[1], far_client[1], MOST_DELAY),
        row("The same, as a connection's first", alone[0], far_client[0], MOST_DELAY),
        row("The same, with the server far instead", alone[1], far_server[1], MOST_DELAY),
        row("The same, with no limit from TCP", unlimited[1], unlimited_client[1]),
    ]


def cost_table(servers):
    [url] = servers.enter_context(grpc_servers(1, OTHERS))
    rows = cpu_rows(servers, url) + distance_rows(servers, url)
    return table(["", "Peer", "Dispatcher", "Ratio", "Target", "Met"], rows)


class Reader:
    """One connection. It gives window back only to the stream that it is reading."""

    def __init__(self, sock):
        self._sock, self._h2 = sock, h2.connection.H2Connection()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._h2.initiate_connection()
        self._h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: WINDOW})
        self._h2.increment_flow_control_window(1 << 30)
        self._unread, self._ended = {}, set()

    def ask(self, path):
        stream = self._h2.get_next_available_stream_id()
        pairs = {":method": "GET", ":scheme": "http", ":authority": "h", ":path": path}
        self._h2.send_headers(stream, pairs.items(), end_stream=True)
        return stream

    def read(self, stream, most):
        """Returns the bytes read, which are fewer than `most` only at the stream's end."""
        total = 0
        while True:
            size = self._unread.pop(stream, 0)
            total += size
            if stream in self._ended:
                return total
            if size:
                self._h2.increment_flow_control_window(size, stream)
            if total >= most:
                return total
            self._sock.sendall(self._h2.data_to_send())
            self._take(self._sock.recv(1 << 20))

    def _take(self, data):
        if not data:
            raise RuntimeError("the connection closed")
        size = 0
        for event in self._h2.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                size += len(event.data)
                before = self._unread.get(event.stream_id, 0)
                self._unread[event.stream_id] = before + len(event.data)
            elif isinstance(event, h2.events.StreamEnded):
                self._ended.add(event.stream_id)
            elif isinstance(event, h2.events.StreamReset):
                raise RuntimeError(f"a stream was reset: {event}")
        if size:
            self._h2.increment_flow_control_window(size)

    def cancel(self, stream):
        self._h2.reset_stream(stream)

    def time_small_requests(self):
        times = []
        for _ in range(50):
            start = time.perf_counter()
            self.read(self.ask("/"), 100)
            times.append(time.perf_counter() - start)
        return median(times) * 1e6

    def time_download(self):
        start, stream = time.perf_counter(), self.ask("/large")
        size = self.read(stream, SAMPLE)
        took = time.perf_counter() - start
        self.cancel(stream)
        self.read(self.ask("/"), 100)  # by then, what was under way has come
        return took / size * 1e9


def stall_table(servers):
    origin = servers.enter_context(peers.nginx_origin(BODY, OTHERS, http2=True))
    dispatcher = servers.dispatcher("--backend", f"h2c://127.0.0.1:{origin.port}")
    reader = Reader(servers.enter_context(socket.create_connection(("127.0.0.1", dispatcher.port))))
    reader.time_small_requests()
    peak = resting = megabytes(dispatcher)
    timers = {
        "A small request (µs)": reader.time_small_requests,
        "Another download (ms for each MB)": reader.time_download,
    }

    def beside_a_stall(timer):
        nonlocal peak
        stream = reader.ask("/large")
        reader.read(stream, 1)
        reader.time_small_requests()  # its windows fill meanwhile
        took, peak = timer(), max(peak, megabytes(dispatcher))
        reader.cancel(stream)
        return took

    cases = {}
    for name, timer in timers.items():
        cases |= {(name, False): timer, (name, True): partial(beside_a_stall, timer)}
    times = in_turns(cases, 2 * ROUNDS + 1)
    stream = reader.ask("/large")
    received = reader.read(stream, 1)
    time.sleep(2)
    while size := reader.read(stream, WINDOW):
        received, peak = received + size, max(peak, megabytes(dispatcher))
    if received != BODY:
        raise RuntimeError(f"the body ended after {received} bytes")
    growth = peak - resting
    rows = [["The dispatcher's growth (MB)", "", f"{growth:.1f}", f"under {MOST_GROWTH}"]]
    rows[0].append(verdict(growth < MOST_GROWTH))
    for name in timers:
        alone, beside = times[name, False], times[name, True]
        met = verdict(ratio(beside, alone) <= MOST_SLOWING)
        figures = [f"{median(each):.4g}" for each in (alone, beside)]
        rows.append([name, *figures, f"within {MOST_SLOWING} ×", met])
    return table(["", "Alone", "With a stalled stream", "Target", "Met"], rows)


def main():
    with Servers() as servers:
        costs, stall = cost_table(servers), stall_table(servers)
    publish(
        "http2_cost",
        f"""## The cost of HTTP/2 and gRPC

One grpcio channel keeps {AT_ONCE} calls or streams busy with messages of {len(MESSAGE)} bytes,
through one proxy to a grpcio server that echoes them. The peer for CPU time is HAProxy
{peers.version("haproxy")}, and an echo counts as two messages. The large message is echoed too,
for a client behind a relay that adds delay and, like Linux's TCP, keeps at most
{SEND_BUFFER >> 20} MiB under way. Its peer is no proxy at all.
Figures are medians of {ROUNDS} turns.

{costs}

Next, a client stops reading one stream of {BODY >> 20:,} MiB from nginx. Its other streams
share the connection to the dispatcher with it, and the one to nginx. The times are medians of
{2 * ROUNDS + 1} turns. The growth is the peak over all of this, and over reading one such stream to
its end after a stall of 2 s.

{stall}
""",
    )


if __name__ == "__main__":
    main()
