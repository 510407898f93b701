"""Under --strict, a cancelled gRPC stream ends at its server, and frees its slot.

A cancelled unary call keeps its slot while its handler runs.
"""

import asyncio

import pytest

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
        quiet = served.stub.quiet(b"", timeout=100)
        wait_until(lambda: served.app.running == 2)
        quiet.cancel()
        assert served.app.cancelled.wait(30)  # though it has sent no message
        assert served.stub.echo(b"hi", timeout=30) == b"hi"


async def test_a_cancelled_unary_call_keeps_its_slot_however_quick_the_others_were(tmp_path):
    async with Rig(tmp_path) as rig:
        app = rig.enter_context(GrpcApp())
        dispatcher = await rig.dispatcher(backend=[app.url], slots=1, strict=True)
        with stub_for(f"http://{dispatcher.address}") as stub:
            app.steps.release()
            await asyncio.to_thread(stub.step, b"quick", timeout=100)
            slow = stub.step.future(b"slow", timeout=100)
            await until(lambda: b"slow" in app.seen)
            slow.cancel()
            after = stub.step.future(b"after", timeout=100)
            await until(lambda: dispatcher.core.queue.size == 1)
            await asyncio.sleep(STREAM_HOLD + 0.5)  # nothing is to happen
            assert b"after" not in app.seen
            app.steps.release(2)
            assert await asyncio.to_thread(after.result) == b"after"


@pytest.mark.parametrize(
    ("answers", "is_unary"),
    [
        ([], False),
        ([(1, 0)], True),
        ([(1, 14)], False),
        ([(1, 0), (0, 14)], True),
        ([(0, 0)], False),
        ([(2, 0), (1, 0)], False),
    ],
)
def test_a_method_is_unary_if_each_success_had_one_message(answers, is_unary):
    method = b"/t.T/M" + repr(answers).encode().hex().encode()

    def held():
        call = grpc.read_call(b"POST", method, "HTTP/2.0", [b"host: a"])
        exchange = Exchange(Gone(), Sender("127.0.0.1", b"http", ()), call, RelaySettings())
        hold_slot(exchange, 300.0)
        return exchange

    for messages, status in answers:
        editor = held().editor
        editor.feed(b"\0\0\0\0\1x" * messages, False)
        editor.on_trailers(b"grpc-status: %d\r\n" % status)
    assert held().hold_after_leave == (300.0 if is_unary else STREAM_HOLD)
