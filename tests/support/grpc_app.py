"""A real grpcio server whose messages are plain bytes, and a channel to one."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


class GrpcApp:
    """Serves /t.T/NAME by its methods. `spans` are the starts and ends of Work and Step."""

    def __init__(self, credentials=None, options=()):
        self.spans, self.seen, self.running = [], [], 0
        self.go_on, self.cancelled = threading.Event(), threading.Event()
        self.steps = threading.Semaphore(0)  # each ends one call of Step
        self.health = health.HealthServicer()
        self._lock = threading.Lock()
        self._server = grpc.server(ThreadPoolExecutor(32), options=[*OPTIONS, *options])
        unary = grpc.unary_unary_rpc_method_handler
        handlers = {
            "Echo": unary(self._echo),
            "Fail": unary(self._fail),
            "Work": unary(self._work),
            "Step": unary(self._step),
            "Hold": unary(self._hold),
            "Count": grpc.unary_stream_rpc_method_handler(self._count),
            "Watch": grpc.unary_stream_rpc_method_handler(self._watch),
            "Sum": grpc.stream_unary_rpc_method_handler(self._sum),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda messages, _: messages),
        }
        generic = grpc.method_handlers_generic_handler("t.T", handlers)
        self._server.add_generic_rpc_handlers([generic])
        health_pb2_grpc.add_HealthServicer_to_server(self.health, self._server)
        reflection.enable_server_reflection([health.SERVICE_NAME], self._server)
        if credentials:
            self.url = f"h2://localhost:{self._server.add_secure_port('127.0.0.1:0', credentials)}"
        else:
            self.url = f"h2c://127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self.go_on.set()
        self.steps.release(1000)
        self.stop(0).wait()

    def stop(self, grace):
        return self._server.stop(grace)

    @property
    def most_running(self):
        steps = sorted([(s, 1) for s, _ in self.spans] + [(e, -1) for _, e in self.spans])
        running = most = 0
        for _, step in steps:
            running += step
            most = max(most, running)
        return most

    def _echo(self, message, context):
        metadata = context.invocation_metadata()
        self.seen.append((dict(metadata), context.time_remaining(), context.peer()))
        own = [(name, value) for name, value in metadata if name.startswith("my-")]
        context.send_initial_metadata(own)
        context.set_trailing_metadata(own)
        return message

    def _fail(self, message, context):
        code, _, details = message.decode().partition(" ")
        context.abort(grpc.StatusCode[code], details or "naïve 100%")

    def _work(self, message, _):
        start = time.monotonic()
        time.sleep(float(message))
        self.spans.append((start, time.monotonic()))
        return b"done"

    def _step(self, message, _):
        start = time.monotonic()
        self.seen.append(message)
        self.steps.acquire(timeout=120)
        self.spans.append((start, time.monotonic()))
        return message

    def _hold(self, message, context):
        context.add_callback(lambda: self.go_on.is_set() or self.cancelled.set())
        with self._lock:
            self.running += 1
        self.go_on.wait(60)
        with self._lock:
            self.running -= 1
        return message

    def _count(self, message, _):
        count, size = map(int, message.split())
        for number in range(count):
            yield (b"%d" % number).ljust(size)

    def _watch(self, message, context):
        if message != b"quiet":
            yield b"first"
        yield self._hold(message, context)

    def _sum(self, messages, _):
        return b"%d" % sum(map(len, messages))


class Stub:
    def __init__(self, channel):
        self.channel = channel
        for name in ("Echo", "Fail", "Work", "Step", "Hold", "Missing"):
            setattr(self, name.lower(), channel.unary_unary(f"/t.T/{name}"))
        self.count = channel.unary_stream("/t.T/Count")
        self.watch = channel.unary_stream("/t.T/Watch")
        self.sum = channel.stream_unary("/t.T/Sum")
        self.chat = channel.stream_stream("/t.T/Chat")


@contextmanager
def stub_for(url, certificate=None):
    """One channel, on a connection of its own."""
    target, options = url.partition("://")[2], [*OPTIONS, ("grpc.use_local_subchannel_pool", 1)]
    if certificate:
        trust = grpc.ssl_channel_credentials(certificate.read_bytes())
        channel = grpc.secure_channel(target, trust, options)
    else:
        channel = grpc.insecure_channel(target, options)
    with channel:
        yield Stub(channel)
