"""Inference servers and their clients in one process, so that no two events travel together.

As in a real engine, one step brings one event of each stream. The next step waits until the
clients have read them all.
"""

import json
import queue
import random
import re
import socket
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

MODEL = "meta-llama/Llama-3.1-8B-Instruct"
TOKENS = 300

_PATIENCE = 60
_ANSWERS = {
    "/health": b"{}",
    "/v1/models": json.dumps({"data": [{"id": MODEL, "owned_by": "vllm"}]}).encode(),
}
_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
_END = b"0\r\n\r\n"
_WORDS = (" the", " queue", " of", " a", " server", " waits", "ing", " 42")
_SIGNS = (",", ".", ".\n\n", ' "', " café")
_find_client = re.compile(rb"client (\d+),").search
_serial = count()


def _event(**members: object) -> bytes:
    event = {"id": "chatcmpl-7c0a1b6e9f3d4c58a2e4b1d09f6c3e75", "object": "chat.completion.chunk"}
    event |= {"created": 1767225600, "model": MODEL, **members}
    return b"data: %b\n\n" % json.dumps(event, separators=(",", ":"), ensure_ascii=False).encode()


def _delta(finish: str | None = None, **delta: str) -> bytes:
    return _event(choices=[{"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish}])


def _chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


_texts = random.Random(0).choices(_WORDS * 4 + _SIGNS, k=TOKENS)
_EVENTS = [_delta(role="assistant", content=""), *(_delta(content=text) for text in _texts)]
_EVENTS.append(_delta("length", content=""))
_STEPS = [(_chunk(event), event) for event in _EVENTS]
_USAGE = _event(choices=[], usage={"prompt_tokens": 2000, "completion_tokens": TOKENS})
_DONE = b"data: [DONE]\n\n"


class _Engine(BaseHTTPRequestHandler):
    """It answers a call with a head, and leaves the rest to `Chats.run`."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        status, body = (200, _ANSWERS[self.path]) if self.path in _ANSWERS else (404, b"")
        self.wfile.write(
            b"HTTP/1.1 %d \r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)
        )

    def do_POST(self):
        call = self.rfile.read(int(self.headers["Content-Length"]))
        self.wfile.write(_HEAD)
        usage = _chunk(_USAGE) if b"include_usage" in call else b""
        self.server.calls.put((int(_find_client(call)[1]), self.connection, usage))

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        """A balancer may drop a connection that it no longer needs."""


class Chats(ExitStack):
    def __init__(self, servers: int, streams: int) -> None:
        super().__init__()
        self.urls: list[str] = []
        self.streams = streams
        self._calls: queue.Queue = queue.Queue()
        self._clients: dict[int, list[socket.socket]] = {}
        for _ in range(servers):
            server = self.enter_context(_Server(("127.0.0.1", 0), _Engine))
            server.calls = self._calls
            threading.Thread(target=server.serve_forever, daemon=True).start()
            self.callback(server.shutdown)
            self.urls.append(f"http://127.0.0.1:{server.server_port}")

    def run(self, port: int, size: int, key: str) -> None:
        """Each client has one chat with a prompt of `size` bytes, on a connection that it keeps."""
        if port not in self._clients:
            self._clients[port] = [
                self.enter_context(socket.create_connection(("127.0.0.1", port), _PATIENCE))
                for _ in range(self.streams)
            ]
        clients = self._clients[port]
        for number, client in enumerate(clients):
            client.sendall(_request(number, size, key))
        left = self.streams
        while left:  # a balancer may hold some back until others have ended
            calls = [self._calls.get(timeout=_PATIENCE)]
            try:
                while len(calls) < left:
                    calls.append(self._calls.get(timeout=0.5))
            except queue.Empty:
                pass
            left -= len(calls)
            for chunk, event in _STEPS:
                for _, backend, _ in calls:
                    backend.sendall(chunk)
                for number, _, _ in calls:
                    _read_to(clients[number], event)
            for _, backend, usage in calls:
                backend.sendall(usage + _chunk(_DONE) + _END)
            for number, _, _ in calls:
                _read_to(clients[number], _DONE + b"\r\n" + _END)


def _request(client: int, size: int, key: str) -> bytes:
    """The chat is in messages of 1 KB, and shares only its system prompt with the others."""
    text = ('Some words, and a "quoted" one.\n' * 30)[:880]
    messages = [{"role": "system", "content": text}]
    messages += [
        {"role": ("user", "assistant")[turn % 2], "content": text}
        for turn in range(size // 1000 - 1)
    ]
    messages[1]["content"] = f"Chat {next(_serial)} of client {client}, {text}"
    call = {"model": MODEL, "messages": messages, "max_tokens": TOKENS, "stream": True}
    body = json.dumps(call).encode()
    return (
        b"POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\nAccept: application/json\r\n"
        b"Accept-Encoding: gzip, deflate\r\nUser-Agent: OpenAI/Python\r\n"
        b"Authorization: Bearer %b\r\nContent-Type: application/json\r\n"
        b"Content-Length: %d\r\n\r\n%b" % (key.encode(), len(body), body)
    )


def _read_to(client: socket.socket, wanted: bytes) -> None:
    """It times out unless these bytes arrive as they were sent."""
    got = b""
    while wanted not in got:
        if not (more := client.recv(65536)):
            raise RuntimeError(f"the answer broke off after {got[-200:]!r}")
        got += more
