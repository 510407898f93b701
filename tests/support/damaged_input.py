"""Gives each parser of outside text a sound sample that has been damaged.

A parser must take the input, or refuse it in its own way. The choices come from `source`, which has
the methods of `random.Random` that are used here, so that a fuzzer can make them.
"""

import copy
import gzip
import json
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from jiq_cli.usage.sums import Sums
from jiq_common.api.capacity import read_gauges, read_slots
from jiq_common.api.engines import ENGINES, Listing
from jiq_common.api.streams import StreamReader
from jiq_common.cluster.tenants import parse_tenants
from jiq_common.errors import UsageError
from jiq_common.http.grpc import fields_to_send, read_call, status_in
from jiq_common.redaction import private_prefix, redact_line, redact_target
from jiq_dispatcher.bodies.parser import Question, look_into
from jiq_dispatcher.edits.json_object import read_object
from jiq_dispatcher.moves import calls
from jiq_dispatcher.moves.move import Move
from jiq_dispatcher.routes.route import parse_route
from jiq_dispatcher.routes.sources import Source
from jiq_dispatcher.sessions.fields import change_values
from jiq_dispatcher.sessions.responses import MarkIds, take_from_body
from tests.lab.traces.damage import assert_sound_trace_or_one_line
from tests.lab.traces.log_samples import SAMPLES, Request, log_of
from tests.support.relayed import Relayed
from tests.support.scripted_model import CHAT, COMPLETION, MESSAGE, Model, call_for

VALUES = [None, True, 0, -1, 2**70, 1.5, float("inf"), float("nan"), "", " ", "\ud800", "é\n\0"]
VALUES += ["assistant", "error", "text", "1e999", "9" * 5000, [], {}, [[]], [None], [{}], {"": {}}]
PIECES = [
    *(bytes([each]) for each in b'\0\xff\r\n"\\{}[]:;,=%&*-/ 09'),
    b"\n\n",
    b"9" * 30,
    b"\\ud800",
]

CALL = {
    "model": "m",
    "messages": [
        {"role": "system", "content": "be brief"},
        {"role": "user", "content": [{"type": "text", "text": "hi"}, {"type": "image_url"}]},
        {"role": "assistant", "content": "well"},
    ],
    "tools": [{"type": "function", "function": {"name": "f"}}],
    "prompt": "once",
    "system": "s",
    "cache_salt": "c",
    "prompt_cache_key": "k",
    "n": 1,
    "max_tokens": 9,
    "stream_options": {"include_usage": True},
    "tool_choice": "auto",
}
STORED = {
    "object": "response",
    "id": "r",
    "previous_response_id": "p",
    "conversation": {"id": "c"},
    "input": [{"type": "item_reference", "id": "i"}],
    "output": [{"id": "o"}],
}
FORM = b'--b\r\nContent-Disposition: form-data; name="model"\r\n\r\nm\r\n--b--\r\n'
GAUGES = b'vllm:num_requests_running{engine="0"} 3.0\nvllm:num_requests_waiting{engine="0"} 1e1\n'
LISTING = {"data": [{"id": "a/b:c", "owned_by": "", "aliases": ["d"], "parent": "e", "status": {}}]}
TENANT = {"keys": ["sha256:" + "0" * 64], "weight": 4, "priority": 1, "max-slots": 2}
TENANT |= {"requests": "600/min", "tokens": "5M/day", "models": ["m"]}
ROUTE = {"path": "/a", "host": "*.b", "header": "X: y", "body": "a.b: c", "hash": "query:q"}
ROUTE |= {
    "stick": "cookie:s",
    "split": {"a": 1, "b": 2},
    "priority": 1,
    "set-header": "A: {tenant}",
}
USED = {"time": "2026-12-01T00:00:00Z", "worker": "w", "tenant": "t", "prompt_tokens": 1}
LOG = (
    b'::1 - - [01/Dec/2026:00:00:00 +0000] "GET / HTTP/1.1" 200 5 duration=1 wait=0 backend_time=1 '
    b'worker="w" request_id="-" start=1798153705.4 reason=- trace_id=- tenant="t\\x22" model="m" '
    b"prompt_tokens=1 cached_tokens=- completion_tokens=2 estimated=0\n"
)


def damaged_bytes(source, data):
    for _ in range(source.randint(0, 4)):
        at = source.randint(0, len(data))
        piece = source.choice([b"", source.choice(PIECES), source.randbytes(source.randint(1, 4))])
        data = data[:at] + piece + data[at + source.randint(0, 3) :]
    return data


def damaged_field(source, line):
    """The reader of a head lets no control character through."""
    return damaged_bytes(source, line).translate(None, bytes(range(32)) + b"\x7f")


def damaged_value(source, value):
    """Some members are gone, or have another type, or have damaged text."""
    root = [copy.deepcopy(value)]
    for _ in range(source.randint(0, 3)):
        holder, key = root, 0
        while isinstance(holder[key], dict | list) and holder[key] and source.randint(0, 5):
            holder = holder[key]
            key = source.choice(list(holder if isinstance(holder, dict) else range(len(holder))))
        way = source.randint(0, 3)
        if way == 0 and holder is not root:
            del holder[key]
        elif way == 1 and isinstance(holder[key], str):
            text = holder[key].encode(errors="replace")
            holder[key] = damaged_bytes(source, text).decode(errors="replace")
        else:
            holder[key] = copy.deepcopy(source.choice(VALUES))
    return root[0]


def damaged_json(source, value):
    data = json.dumps(damaged_value(source, value)).encode()
    return data if source.randint(0, 3) else damaged_bytes(source, data)


def request_body(source):
    kind, body = b"application/json", damaged_json(source, CALL)
    if not source.randint(0, 3):
        kind, body = (damaged_bytes(source, x) for x in (b"multipart/form-data; boundary=b", FORM))
    coding = source.choice([b"", b"", b"", b"gzip", b"deflate", b"zstd"])
    body = damaged_bytes(source, gzip.compress(body, mtime=0)) if coding else body
    look_into(Question((b"messages.0.role",), b"model", b"k" * 32, kind, coding, 1 << 20), body)


def continued_call(source):
    call, api = read_object(damaged_json(source, CALL)), source.choice([CHAT, COMPLETION, MESSAGE])
    engine = source.choice(list(ENGINES.values()))
    if call is not None and not calls.examine(api.encode(), call).obstacle:
        with suppress(calls.CannotContinue):
            calls.extend(api.encode(), engine, source.choice(["", "hm"]), "so far", call)
            calls.shorten(api.encode(), engine, 3, call)
            assert b"so far" in call.encode()


def stream(source):
    path = source.choice([CHAT, COMPLETION, MESSAGE])
    call = call_for(path)
    frames = list(Model(text="a b c", reasoning="d").events(path, call))
    for _ in range(source.randint(1, 3)):
        at = source.randint(0, len(frames) - 1)
        head, brace, rest = frames[at].partition(b"{")
        with suppress(ValueError):
            frames[at] = head + damaged_json(source, json.loads(brace + rest)) + b"\n\n"
    data = b"".join(frames)
    cut = source.randint(0, len(data))
    whole, in_two = StreamReader(), StreamReader()
    whole.feed(data), in_two.feed(data[:cut]), in_two.feed(data[cut:])
    assert whole.finish(True) == in_two.finish(True)

    relayed = Relayed(json.dumps(call).encode(), path=path.encode())
    relayed.answer.sequel = Move(relayed.answer, path.encode(), relayed.memory, lambda _: True)
    relayed.serve(data[:cut], data[cut:])
    if relayed.result is None:
        relayed.exchange.fail("broken")
    assert relayed.memory.used == 0


def stored_ids(source):
    if (call := read_object(damaged_json(source, STORED))) is not None:
        take_from_body(True, call)
        assert read_object(call.encode()) is not None
    if isinstance(event := damaged_value(source, STORED), dict):
        MarkIds(lambda kind, value: value + b"!").on_event(event)


def sticky_fields(source):
    """A mark that is added can be taken off again, and no other byte changes."""
    lines = [b'Cookie: a=1; s="x"', b"Set-Cookie: s=y; Path=/", b"S: z"]
    fields = b"".join(damaged_field(source, line) + b"\r\n" for line in lines).replace(b"!", b"")
    place = source.choice([Source("cookie", b"s"), Source("header", b"s")])
    side = {"of_response": bool(source.randint(0, 1))}
    marked = change_values(fields, place, lambda value: value + b"!", **side)
    assert change_values(marked, place, lambda value: value.removesuffix(b"!"), **side) == fields


def engine_pages(source):
    if reading := read_gauges(damaged_bytes(source, GAUGES)):
        assert min(reading.running, reading.waiting) >= 0
    assert read_slots(damaged_json(source, {"total_slots": 4})) >= 0
    sample = {"data": [LISTING["data"][0] | {"owned_by": source.choice(["library", *ENGINES])}]}
    with suppress(ValueError):
        listing = Listing(damaged_json(source, sample))
        assert all(isinstance(name, str) for name in listing.names() | (listing.loaded() or set()))
        listing.loaded(damaged_json(source, {"models": [{"name": "m"}]}))


def grpc_fields(source):
    lines = [b"host: a", b"grpc-timeout: " + damaged_field(source, b"100m")]
    fields_to_send(read_call(b"POST", b"/a/B", "HTTP/2", lines))
    assert (status_in(damaged_field(source, b"grpc-status: 14") + b"\r\n") or 0) >= 0


def tables(source):
    parse, table = source.choice(
        [(parse_route, ROUTE), (lambda t: parse_tenants({"t": t}), TENANT)]
    )
    table = damaged_value(source, table)
    if "\\ud800" in ascii(table) or "None" in ascii(table):
        return  # TOML cannot spell these
    try:
        parse(table)
    except UsageError as error:
        assert "\n" not in str(error)


def usage_log(source):
    line = damaged_bytes(source, LOG) if source.randint(0, 1) else damaged_json(source, USED)
    sums = Sums("day")
    with suppress(UsageError):
        sums._add_lines(Path("log"), iter([line.decode(errors="replace")]))
    assert sums.total.prompt_tokens >= 0


def trace(source):
    requests = [Request(0.25, 6.5), Request(2.5, 0.375), Request(5.125, 3.25)]
    edits = [
        (
            source.randint(0, 999) / 1000,
            source.randint(0, 4),
            source.choice(PIECES).decode("latin-1"),
        )
        for _ in range(source.randint(1, 4))
    ]
    with TemporaryDirectory() as folder:
        text = log_of(source.choice(list(SAMPLES)), requests)
        assert_sound_trace_or_one_line(Path(folder, "log"), text, edits)


def redaction(source):
    before = damaged_bytes(source, b"/hooks/a?b=c").replace(b"?", b"")
    hidden = redact_target(before + b"?api_key=hunter2", {private_prefix(b"/hooks")})
    assert b"hunter2" not in hidden
    redact_line(damaged_bytes(source, b'header = "A: b').decode(errors="replace"))


PARSERS = [request_body, continued_call, stream, stored_ids, sticky_fields, engine_pages]
PARSERS += [grpc_fields, tables, usage_log, trace, redaction]
