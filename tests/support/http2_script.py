"""Both HTTP/2 ends driven in memory by any script, with other readers as judges of what they write.

Hypothesis and the fuzzer in fuzz/http2.py both run it.
"""

import asyncio
from contextlib import contextmanager

import hpack
from h2.utilities import HeaderValidationFlags, validate_headers
from hyperframe import frame as f

from jiq_common.http.forwarding import Sender
from jiq_common.http.relay.protocols import server_end, upstream_for
from jiq_common.http.relay.server import Relay
from jiq_common.http.settings import RelaySettings
from jiq_common.net import transports
from jiq_common.net.addresses import Address, Origin
from tests.support.frames import CALL, GET, OK, POST, PREFACE, head_frames
from tests.support.relay_script import EVENTS, RESPONSES, Transport, World, judge_requests

__all__ = ["ANSWERS", "ASKS", "EVENTS", "RESPONSES", "frames_in", "head", "play", "run"]

GREETING = f.SettingsFrame(0, {4: 3}).serialize()  # so small a window that sending often waits


def head(stream, pairs, end):
    block = hpack.Encoder().encode([(name, value, True) for name, value in pairs], huffman=False)
    return b"".join(frame.serialize() for frame in head_frames(stream, block, end))


def _frames(*heads):
    frames = [
        *(f.SettingsFrame(0, setting) for setting in ({4: 0}, {4: 1 << 20}, {3: 1}, {1: 0})),
        *(f.PingFrame(0, b"draining", flags=flags) for flags in ([], ["ACK"])),
        *(f.GoAwayFrame(0, last) for last in (0, 1, 3)),
        f.SettingsFrame(0, flags=["ACK"]),
    ]
    found = []
    for stream in (1, 3, 5):
        found += [head(stream, pairs, end) for pairs in heads for end in (False, True)]
        found.append(head(stream, [("grpc-status", "0")], True))
        frames += [f.RstStreamFrame(stream, code) for code in (0, 7, 8)]
        frames += [f.WindowUpdateFrame(stream, size) for size in (2, 2**31 - 1)]
        for data in (b"", b"ok", b"a longer piece"):
            frames += [f.DataFrame(stream, data, flags=flags) for flags in ([], ["END_STREAM"])]
    return found + [frame.serialize() for frame in frames]


ASKS = _frames(
    GET,
    POST,
    [*POST, ("content-length", "2")],
    [*POST, ("content-length", "0")],
    [*POST, ("expect", "100-continue")],
    [*CALL, ("grpc-timeout", "1H")],
)
ANSWERS = _frames(
    OK,
    [(":status", "100")],
    [*OK, ("content-length", "2")],
    [*OK, ("grpc-status", "14")],
    [(":status", "503"), ("jiq-refused", "full")],
)


@contextmanager
def replacing(module, name, value):
    """`unittest.mock.patch` would take as long as a script."""
    before = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, before)


class _World(World):
    def time(self):
        return 0.0

    def call_at(self, when, function, *arguments):
        return self.call_later(when, function, *arguments)


def play(script, scheme="h2c", is_worker=False, hold=0):
    """Run (event, bytes) pairs. Returns the client's streams that were answered in full."""
    return _judge(run(script, scheme, is_worker, hold)[0], are_responses=True)


def run(script, scheme="h2c", is_worker=False, hold=0):
    """Returns what the client and each backend were sent."""
    world = _World(is_worker, hold)
    origin = Origin(Address(path="/never-opened"), http2=scheme == "h2c")
    with (
        replacing(asyncio, "get_running_loop", lambda: world),
        replacing(transports, "dial", world.dial),
    ):
        world.upstream = upstream_for(origin, is_worker)
        relay = Relay(world, RelaySettings(max_header_size=1024))
        client = Transport(server_end(relay, Sender("192.0.2.1", b"http", ()), None, b""), world)
        client.protocol.connection_made(client)
        steps = [("client", PREFACE + GREETING), *script, ("client_reset", b"")]
        for now, (event, data) in enumerate(steps, start=1):
            world.happen(client, event, data, GREETING if scheme == "h2c" else b"")
            if event == "time" and now % 3 == 0:
                world.pass_time()
            elif event == "time" and relay.connection_count:
                if now % 3 == 1:
                    client.protocol.wind_down()
                client.protocol.sweep(now * 1e9)
            world.settle()
        for _ in range(2):
            now += 1
            if relay.connection_count:  # the body of an HTTP error may outlast its call
                client.protocol.sweep(now * 1e9)
            world.pass_time()
            world.settle()
    assert not world.open_forwards, "a forward never ended"
    assert not relay.connection_count, "a connection was never forgotten"
    for backend in world.backends:
        if scheme == "h2c":
            _judge(backend.written, are_responses=False)
            assert not backend.protocol.channels, "a backend's stream was left open"
        else:
            judge_requests(backend.written, len(world.exchanges) * 4)
    return client.written, [backend.written for backend in world.backends]


def frames_in(data):
    view, at = memoryview(data.removeprefix(PREFACE)), 0
    while at < len(view):
        frame, size = f.Frame.parse_frame_header(view[at : at + 9])
        frame.parse_body(view[at + 9 : at + 9 + size])
        at += 9 + size
        yield frame


def _judge(data, are_responses):
    """Each stream must be well-formed heads, a body of the stated length, and one end."""
    decoder, lengths, ended, reset = hpack.Decoder(1 << 20), {}, set(), set()
    for frame in frames_in(data):
        stream = frame.stream_id
        if isinstance(frame, f.RstStreamFrame):
            reset.add(stream)
        if not isinstance(frame, f.HeadersFrame | f.DataFrame):
            continue
        assert stream not in ended | reset, frame
        if isinstance(frame, f.DataFrame):
            stated, sent = lengths[stream]
            lengths[stream] = stated, sent + len(frame.data)
        else:
            pairs, is_trailer = decoder.decode(frame.data, raw=True), stream in lengths
            flags = HeaderValidationFlags(
                are_responses, is_trailer, are_responses and not is_trailer, False
            )
            fields = dict(validate_headers(pairs, flags))
            internal = [name for name in fields if name.startswith((b"jiq-", b"jiq_"))]
            assert not (are_responses and internal), fields
            assert "END_STREAM" in frame.flags or not is_trailer
            if not is_trailer and not fields.get(b":status", b"").startswith(b"1"):
                lengths[stream] = fields.get(b"content-length"), 0
        if "END_STREAM" in frame.flags:
            ended.add(stream)
            stated, sent = lengths[stream]
            assert stated is None or int(stated) == sent or (are_responses and not sent)
    return ended
