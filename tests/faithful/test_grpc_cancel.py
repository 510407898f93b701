"""Under --strict, a cancelled gRPC stream ends at its server, and frees its slot.

A cancelled unary call keeps its slot while its handler runs.
"""

import asyncio
from hashlib import sha256

import pytest

from jiq_common import causes
from jiq_common.http import grpc
from jiq_common.http.exchange import Exchange
from jiq_common.http.forwarding import Sender
from jiq_common.http.holds import STREAM_HOLD, hold_slot
from jiq_common.http.settings import RelaySettings
from jiq_common.http.stream import Gone
from tests.faithful.test_grpc import serving
from tests.support.cluster import wait_until
from tests.support.dispatching import Rig, until
from tests.support.grpc_app import GrpcApp, stub_for


@pytest.mark.parametrize("no_sidecars", [False, True], ids=["sidecars", "no sidecars"])
def test_a_cancelled_stream_frees_its_strict_slot(tmp_path, no_sidecars):
    with serving(tmp_path, slots=1, strict=True, no_sidecars=no_sidecars) as served:
        watch = served.stub.watch(b"", timeout=100)
        assert next(watch) == b"first"
        watch.cancel()
        assert served.app.cancelled.wait(30)
        assert served.stub.echo(b"hi", timeout=30) == b"hi"

        served.app.cancelled.clear()
        quiet = served.stub.watch(b"quiet", timeout=100)
        wait_until(lambda: served.app.running == 2)
        quiet.cancel()
        assert served.app.cancelled.wait(30)  # it has sent no message, but its method has
        assert served.stub.echo(b"hi", timeout=30) == b"hi"


async def test_even_the_first_call_of_a_unary_method_keeps_its_slot_when_cancelled(tmp_path):
    async with Rig(tmp_path) as rig:
        app = rig.enter_context(GrpcApp())
        dispatcher = await rig.dispatcher(backend=[app.url], slots=1, strict=True)
        with stub_for(f"http://{dispatcher.address}") as stub:
            slow = stub.step.future(b"slow", timeout=100)
            await until(lambda: b"slow" in app.seen)
            slow.cancel()
            after = stub.step.future(b"after", timeout=100)
            await until(lambda: dispatcher.core.queue.size == 1)
            await asyncio.sleep(STREAM_HOLD + 0.5)  # nothing is to happen
            assert b"after" not in app.seen
            app.steps.release(2)
            assert await asyncio.to_thread(after.result) == b"after"


ONE = b"\0\0\0\0\1x"
# What came, its status or None if its client left, and how long the call lasted
OK, FAILED, EMPTY, TWO = (ONE, 0, 0), (b"", 14, 0), (b"", 0, 0), (2 * ONE, 0, 0)
LEFT, SILENT, LEFT_OPEN = (b"", None, 299), (b"", None, 300), (ONE, None, 0)


@pytest.mark.parametrize(
    ("calls", "is_stream"),
    [
        ([], False),
        ([OK], False),
        ([FAILED, (ONE, 14, 0), LEFT, (ONE[:-1], None, 0)], False),
        ([EMPTY], True),
        ([TWO, OK], True),
        ([OK, (2 * ONE, None, 0)], True),
        ([SILENT], True),
        ([LEFT_OPEN], True),
        ([SILENT, OK, SILENT, LEFT_OPEN], False),
    ],
)
def test_only_a_method_that_has_behaved_like_a_stream_is_given_up_early(calls, is_stream):
    method = b"/t.T/M" + sha256(repr(calls).encode()).hexdigest().encode()

    def held():
        call = grpc.read_call(b"POST", method, "HTTP/2.0", [b"host: a"])
        exchange = Exchange(Gone(), Sender("127.0.0.1", b"http", ()), call, RelaySettings())
        hold_slot(exchange, 300.0)
        return exchange

    earlier = held()
    for data, status, seconds in calls:
        exchange = held()
        exchange.forwarded_at -= seconds
        exchange.editor.feed(data, False)
        if status is None:
            exchange.blame(causes.CLIENT_LEFT)
        else:
            exchange.editor.on_trailers(b"grpc-status: %d\r\n" % status)
        exchange.editor.close()
    for exchange in (earlier, held()):
        exchange.editor.on_detach()
        assert exchange.hold_after_leave == (STREAM_HOLD if is_stream else 300.0)
