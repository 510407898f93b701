"""What comes late, or stays too long, must cost no other stream and no slot."""

import time

from h2.errors import ErrorCodes as Code
from hyperframe import frame as f

from tests.support.cluster import wait_until
from tests.support.frames import CALL, GET, OK, Http2Hop


def test_an_interim_response_that_crosses_a_reset_harms_no_other_stream(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, GET).head(3, GET)
    app = hop.accept()
    app.heard(3)
    hop.client.reset(1)
    app.until(lambda: app[1].reset)
    shared = ("link", "</style.css>")  # the table holds it from the dropped head on
    app.head(1, [(":status", "103"), ("long", "x" * 20_000), shared], end=False)
    app.head(3, [*OK, shared])
    assert hop.client.ended(3).status == 200
    assert hop.client[3].heads[0]["link"] == "</style.css>"


def test_an_http_error_that_never_ends_does_not_outlive_its_call(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, CALL, end=False)
    app = hop.accept()
    app.heard(1)
    app.head(1, [(":status", "503")], end=False)  # it waits for the end of the request
    assert hop.client.ended(1).heads[0]["grpc-status"] == "14"
    for seconds in (0, 10):
        rig.call(hop.relay.sweep, time.monotonic() + seconds)
    assert hop.handler.endings
    assert app.until(lambda: app[1].reset)[1].reset == Code.CANCEL


def test_a_drain_waits_for_a_client_that_is_slow_to_read_its_last_response(rig):
    hop = Http2Hop(rig)
    client = hop.client.head(1, GET)
    app = hop.accept()
    app.heard(1)
    drain = rig.begin(hop.relay.drain(30))
    client.until(lambda: client.pings).send(f.PingFrame(0, client.pings[0], flags=["ACK"]))
    client.until(lambda: len(client.goaways) == 2)
    app.head(1, OK, end=False).data(1, b"all of it", end=True)
    wait_until(lambda: hop.handler.endings)
    for seconds in (0, 2, 4, 6):  # the client stalls
        rig.call(hop.relay.sweep, time.monotonic() + seconds)
    for _ in range(3):  # a closed socket would answer with a reset, and fail the next of these
        client.send(f.WindowUpdateFrame(0, 1))
        rig.call(lambda: None)
    assert client.ended(1).body == b"all of it"
    client.wire.close()
    drain.result(20)


def test_a_client_is_sent_away_even_while_a_stall_holds_off_every_sweep(rig):
    hop = Http2Hop(rig)
    hop.relay.routers.may_hold_requests = lambda now: True
    client = hop.client.sync()
    drain = rig.begin(hop.relay.drain(30))
    client.until(lambda: client.pings).send(f.PingFrame(0, client.pings[0], flags=["ACK"]))
    assert client.last_word() == Code.NO_ERROR
    client.wire.close()
    drain.result(20)
