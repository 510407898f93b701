"""Real gRPC clients and servers, with router, dispatcher and sidecar between them."""

import json
import queue
import random
import subprocess
import time
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckResponse

from tests.support.cluster import LocalCluster, fetch, wait_until
from tests.support.grpc_app import GrpcApp, stub_for
from tests.support.programs import need_program

pytestmark = pytest.mark.xdist_group("grpc")

CHECK = "/grpc.health.v1.Health/Check"
LARGE = random.Random(1).randbytes(20 << 20)


@contextmanager
def serving(directory, **options):
    log = directory / "access.log"
    options = {"dispatchers": 1, "access_log": log, "access_log_format": "json"} | options
    with ExitStack() as stack:
        app = stack.enter_context(GrpcApp())
        cluster = stack.enter_context(LocalCluster(backend=[app.url], **options))
        stub = stack.enter_context(stub_for(cluster.router))

        def logged(request_id):
            def find():
                entries = map(json.loads, log.read_text().splitlines())
                return [entry for entry in entries if entry["request_id"] == request_id]

            return wait_until(find)[0]

        yield SimpleNamespace(app=app, cluster=cluster, stub=stub, logged=logged)
        assert "Traceback" not in cluster.log()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("grpc"), slots=8) as served:
        yield served


def failure_of(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **options)
    return caught.value


def named(request_id):
    return [("x-request-id", request_id)]


def test_metadata_goes_both_ways_in_heads_and_trailers(shared):
    own = [("my-text", "a b"), ("my-text", "c"), ("my-data-bin", b"\0\xff")]
    answer, call = shared.stub.echo.with_call(b"hi", metadata=[*own, ("jiq-token", "1.1")])
    assert answer == b"hi"
    assert [pair for pair in call.initial_metadata() if pair[0] != "date"] == own
    assert list(call.trailing_metadata()) == own
    seen = shared.app.seen[-1][0]
    assert seen["x-forwarded-for"] == "127.0.0.1"
    assert not [name for name in seen if name.startswith(("jiq", "expect"))]


def test_large_messages_and_streams_of_them(shared):
    assert shared.stub.echo(LARGE) == LARGE
    assert [int(each) for each in shared.stub.count(b"300 9000")] == list(range(300))
    assert shared.stub.sum(iter([LARGE[:100_000]] * 50)) == b"5000000"
    assert shared.stub.sum(iter([])) == b"0"


def test_each_message_is_answered_before_the_next_is_sent(shared):
    outgoing = queue.Queue()
    answers = shared.stub.chat(iter(outgoing.get, None))
    for message in (b"one", LARGE[:1_000_000], b"", b"last"):
        outgoing.put(message)
        assert next(answers) == message
    outgoing.put(None)
    assert (list(answers), answers.code()) == ([], StatusCode.OK)


def test_the_apps_status_reaches_the_client_and_counts_in_the_log_and_the_metrics(shared):
    error = failure_of(shared.stub.fail, b"NOT_FOUND", metadata=named("missing"))
    assert (error.code(), error.details()) == (StatusCode.NOT_FOUND, "naïve 100%")
    entry = shared.logged("missing")
    assert (entry["status"], entry["grpc_status"], entry["protocol"]) == (404, 5, "HTTP/2.0")
    assert failure_of(shared.stub.missing, b"").code() == StatusCode.UNIMPLEMENTED
    assert failure_of(shared.stub.fail, b"INTERNAL").code() == StatusCode.INTERNAL
    metrics = fetch(f"{shared.cluster.dispatchers[0].admin}/metrics").body.decode()
    assert '"status_5xx"} 1.0' in metrics


def test_a_cancellation_reaches_the_server(shared):
    call = shared.stub.watch(b"", metadata=named("cancelled"))
    assert next(call) == b"first"
    wait_until(lambda: shared.app.running, 30, "the handler to listen for its cancellation")
    call.cancel()
    assert shared.app.cancelled.wait(30)
    entry = shared.logged("cancelled")
    assert (entry["status"], entry["grpc_status"]) == (499, 1)


def test_grpcurl_lists_and_calls_by_reflection(shared):
    command = [need_program("grpcurl"), "-plaintext", shared.cluster.router[7:]]
    assert b"grpc.health.v1.Health" in subprocess.check_output([*command, "list"])
    answer = subprocess.check_output([*command, "grpc.health.v1.Health/Check"])
    assert json.loads(answer) == {"status": "SERVING"}


def test_a_deadline_counts_the_wait_and_ends_it(tmp_path):
    with serving(tmp_path, slots=1, strict=True) as served:
        stub, app = served.stub, served.app
        first = stub.hold.future(b"")
        wait_until(lambda: app.running)
        patient = stub.echo.future(b"", timeout=60)
        began = time.monotonic()
        error = failure_of(stub.echo, b"", timeout=1.5, metadata=named("late"))
        assert error.code() == StatusCode.DEADLINE_EXCEEDED
        entry = served.logged("late")
        assert (entry["status"], entry["attempts"]) == (499, 0)
        waited = time.monotonic() - began
        app.go_on.set()
        assert (first.result(), patient.result()) == (b"", b"")
        [(_, remaining, _)] = app.seen
        assert 30 < remaining < 60.8 - waited  # grpcio rounds a timeout up, by about 1%


@pytest.mark.parametrize("no_sidecars", [False, True], ids=["sidecars", "no sidecars"])
def test_a_route_lets_long_streams_give_their_slot_back(tmp_path, no_sidecars):
    routes = ["path=/t.T/Watch,release-slot"]
    with serving(tmp_path, slots=1, strict=True, route=routes, no_sidecars=no_sidecars) as served:
        watches = [served.stub.watch(b"", timeout=60) for _ in range(3)]
        assert [next(watch) for watch in watches] == [b"first"] * 3
        assert served.stub.echo(b"hi", timeout=30) == b"hi"
        watches.pop().cancel()
        assert served.app.cancelled.wait(30)  # with no slot to guard, nothing outlives its client
        served.app.go_on.set()
        assert [list(watch) for watch in watches] == [[b""]] * 2


def test_the_health_service_decides_and_a_refusal_is_a_status(tmp_path):
    with serving(tmp_path, health_path=CHECK, health_interval="50ms") as served:

        def outcome():
            return served.stub.echo.future(b"").exception()

        assert outcome() is None
        served.app.health.set("", HealthCheckResponse.NOT_SERVING)
        error = wait_until(outcome)
        assert error.code() == StatusCode.UNAVAILABLE
        assert error.details().startswith("HTTP 503: ")
        assert "says that it is not serving" in served.cluster.log()
        served.app.health.set("", HealthCheckResponse.SERVING)
        wait_until(lambda: outcome() is None)
