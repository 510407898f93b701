"""Both ends of a relay as plain sockets, so that a test can say each byte and see each byte."""

import asyncio
import socket
import struct
import subprocess
import threading
from contextlib import ExitStack

from jiq_common.http.handler import Handler
from jiq_common.http.owner import BaseOwner
from jiq_common.http.relay.protocols import upstream_for
from jiq_common.http.relay.server import Relay
from jiq_common.http.settings import RelaySettings
from jiq_common.net.addresses import Address, parse_networks, parse_origin
from jiq_common.net.listen import bind, bound_address
from jiq_common.net.loop import new_loop
from tests.support.programs import need_program

PATIENCE = 30
LOOPBACK = parse_networks(["127.0.0.1"])
GET = b"GET / HTTP/1.1\r\nHost: h\r\n\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


def request(method="GET", *lines, body=b""):
    fields = "".join(f"{line}\r\n" for line in lines)
    return f"{method} / HTTP/1.1\r\nHost: h\r\n{fields}\r\n".encode("latin-1") + body


def response(status="200 OK", *lines, body=b""):
    fields = "".join(f"{line}\r\n" for line in lines)
    return f"HTTP/1.1 {status}\r\n{fields}\r\n".encode("latin-1") + body


class Head:
    def __init__(self, raw):
        self.raw = raw
        self.line, *lines = raw.decode("latin-1").split("\r\n")[:-2]
        self.fields = [(n.lower(), v.strip()) for n, _, v in (x.partition(":") for x in lines)]

    @property
    def status(self):
        return int(self.line.split()[1])

    def all(self, name):
        return [value for each, value in self.fields if each == name]

    def __getitem__(self, name):
        values = self.all(name)
        assert len(values) <= 1, f"{name} is repeated in {self.raw}"
        return values[0] if values else None


class Wire:
    def __init__(self, sock):
        self.sock = sock
        self._unread = b""
        sock.settimeout(PATIENCE)
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data):
        self.sock.sendall(data)
        return self

    def flood(self, most=256 << 20):
        """Send until the other side has taken nothing for a moment. Returns the bytes sent."""
        self.sock.settimeout(0.2)
        sent = 0
        try:
            while sent < most:
                sent += self.sock.send(bytes(1 << 16))
        except TimeoutError:
            pass
        self.sock.settimeout(PATIENCE)
        return sent

    def _more(self):
        data = self.sock.recv(1 << 20)
        if not data:
            raise EOFError(f"closed after {self._unread[-200:]}")
        self._unread += data

    def read(self, size):
        while len(self._unread) < size:
            self._more()
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def until(self, end):
        while end not in self._unread:
            self._more()
        return self.read(self._unread.index(end) + len(end))

    def head(self):
        return Head(self.until(b"\r\n\r\n"))

    def chunk(self):
        size = int(self.until(b"\r\n"), 16)
        return self.read(size + 2)[:-2] if size else b""

    def message(self):
        """A head, with its `body` and any `trailers`."""
        head = self.head()
        if head["transfer-encoding"]:
            head.body = b"".join(iter(self.chunk, b""))
            head.trailers = list(iter(lambda: self.until(b"\r\n")[:-2], b""))
        else:
            head.body = self.read(int(head["content-length"] or 0))
        return head

    def rest(self):
        """All up to a clean close."""
        try:
            while True:
                self._more()
        except EOFError:
            return self.read(len(self._unread))

    def ends(self):
        """Whether it closes, in whatever way, with nothing more said."""
        try:
            return self.rest() == b""
        except ConnectionError:
            return not self._unread

    def close(self):
        self.sock.close()

    def reset(self):
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sock.close()


class Watcher(BaseOwner):
    """Passes what it hears of one exchange to a handler that serves many."""

    def __init__(self, handler, exchange):
        self.handler, self.exchange = handler, exchange

    def on_end(self, ending):
        self.handler.on_end(self.exchange, ending)

    def on_client_gone(self):
        self.handler.on_client_gone(self.exchange)


class Forwarder(Handler):
    """Sends everything to one upstream and notes what it hears. `script` can take over."""

    def __init__(self, upstream, sidecar=False):
        self.upstream, self.sidecar = upstream, sidecar
        self.exchanges, self.endings, self.left = [], [], []
        self.script = self.retry = None

    def on_request(self, exchange):
        exchange.from_dispatcher = self.sidecar
        self.watch(exchange)
        self.exchanges.append(exchange)
        if self.script:
            self.script(exchange)
        else:
            exchange.forward(self.upstream)

    def watch(self, exchange):
        exchange.owner = Watcher(self, exchange)

    def on_end(self, exchange, ending):
        if exchange.unanswered and self.retry and exchange.replayable and exchange.attempts == 1:
            exchange.forward(self.retry)
        elif exchange.unanswered:
            exchange.fail(ending)
        self.endings.append(ending)

    def on_client_gone(self, exchange):
        self.left.append(exchange)


class Backend:
    """A listening socket, whose connections the test plays."""

    def __init__(self, rig, address):
        self._rig = rig
        self.listener = rig.enter_context(bind(address))
        self.listener.settimeout(PATIENCE)
        self.address = bound_address(self.listener)

    def accept(self, tls=None):
        sock = self.listener.accept()[0]
        sock.settimeout(PATIENCE)
        return self._rig.wire(tls.wrap_socket(sock, server_side=True) if tls else sock)


ANY_PORT = Address("127.0.0.1")


class Rig(ExitStack):
    """An event loop in a thread. Any error that reaches the loop fails the test."""

    def __init__(self, loop_factory=new_loop):
        super().__init__()
        self.loop = loop_factory()
        self._errors = []
        self.loop.set_exception_handler(lambda _, context: self._errors.append(context))
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        self.callback(self._stop)

    def _stop(self):
        async def settle():
            for _ in range(3):
                await asyncio.sleep(0)
                for task in asyncio.all_tasks() - {asyncio.current_task()}:
                    task.cancel()

        self.begin(settle()).result(PATIENCE)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
        assert not self._errors

    def begin(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def call(self, function, *arguments):
        async def on_loop():
            return function(*arguments)

        return self.begin(on_loop()).result(PATIENCE)

    def wire(self, sock):
        return Wire(self.enter_context(sock))

    def connect(self, address, tls=None):
        if address.path:
            sock = socket.socket(socket.AF_UNIX)
            sock.connect(address.path)
        else:
            sock = socket.create_connection((address.host, address.port), PATIENCE)
        return self.wire(tls.wrap_socket(sock, server_hostname="localhost") if tls else sock)

    def backend(self, address=ANY_PORT):
        return Backend(self, address)

    def upstream(self, where, **options):
        upstream = upstream_for(parse_origin(str(where)), **options)
        self.callback(self.call, upstream.close)
        return upstream

    def relay(self, upstream, at=ANY_PORT, sidecar=False, tls=None, access_log=None, **settings):
        """A running relay, with its `address` attached."""
        relay = Relay(Forwarder(upstream, sidecar), RelaySettings(**settings), tls, access_log)
        listener = bind(at)
        relay.address = bound_address(listener)
        self.call(relay.start, listener)
        self.callback(self.call, relay.close)
        return relay


class Hop:
    """A client, a relay and a backend."""

    def __init__(self, rig, is_worker=False, **settings):
        self.rig = rig
        self.backend = rig.backend()
        self.relay = rig.relay(rig.upstream(self.backend.address, is_worker=is_worker), **settings)
        self.handler = self.relay.handler
        self.client = self.connect()

    def connect(self):
        return self.rig.connect(self.relay.address)

    def ask(self, data=GET):
        """Send a request that needs a new backend connection. Returns that and the head it got."""
        self.client.send(data)
        app = self.backend.accept()
        return app, app.head()


def certificate(path, name="localhost", key="ed25519", dns="localhost"):
    """Write a self-signed certificate for `dns` and 127.0.0.1, with its key, to one file."""
    made = subprocess.run(
        [
            *(need_program("openssl"), "req", "-x509", "-newkey", key, "-nodes"),
            *("-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{dns},IP:127.0.0.1"),
            *("-keyout", "-"),
        ],
        check=True,
        capture_output=True,
    )
    path.write_bytes(made.stdout)
    return path
