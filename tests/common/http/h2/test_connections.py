"""Flow control, limits and GOAWAY, towards clients and towards backends."""

import socket

import pytest
from h2.errors import ErrorCodes as Code
from hyperframe import frame as f

from jiq_common.http.h2.limits import (
    CONNECTION_CREDIT,
    MAX_STREAMS,
    MAX_WIDE_STREAMS,
    NARROW_WINDOW,
    WIDE_WINDOW,
)
from tests.support.cluster import wait_until
from tests.support.frames import GET, OK, POST, PREFACE, WIDE, Http2Hop, Peer


def send_all_allowed(peer, stream, most=16 << 20):
    """Send as the window allows, until it stays shut. Returns the bytes sent."""
    sent = 0
    while sent < most and (room := NARROW_WINDOW + peer.sync().sync()[stream].credit - sent):
        peer.data(stream, bytes(room))
        sent += room
    return sent


def hold_all(hop):
    hop.handler.script = lambda exchange: None


def test_a_stalled_reader_stops_its_own_backend_stream_and_no_other(rig):
    hop = Http2Hop(rig, window=100)
    hop.client.head(1, GET).head(3, GET)
    app = hop.accept()
    app.heard(3)
    sent = send_all_allowed(app.head(1, OK, end=False), 1)
    assert sent == NARROW_WINDOW
    app.head(3, OK, end=False).data(3, b"other", end=True)
    assert (hop.client.ended(3).body, len(hop.client[1].body)) == (b"other", 100)
    hop.client.send(f.SettingsFrame(0, {4: WIDE}))
    app.until(lambda: app[1].credit).data(1, b"end", end=True)
    assert hop.client.ended(1).body == bytes(sent) + b"end"


def test_a_client_that_opens_its_windows_and_reads_nothing_stops_the_backend_too(rig):
    hop = Http2Hop(rig, "http")
    hop.client.head(1, GET)
    app = hop.backend.accept().send(b"HTTP/1.1 200 OK\r\n\r\n")
    sent = app.flood()
    assert sent < 64 << 20
    app.head()
    app.close()
    assert len(hop.client.ended(1).body) == sent


def test_uploads_that_wait_for_a_slot_are_bounded_and_block_no_other(rig):
    hop = Http2Hop(rig)
    hold_all(hop)
    for stream in range(1, 140, 2):
        sent = send_all_allowed(hop.client.head(stream, POST, end=False), stream)
        assert sent == NARROW_WINDOW
    rig.call(hop.handler.exchanges[-1].forward, hop.handler.upstream)
    app = hop.accept()
    hop.client.until(lambda: hop.client[stream].credit)
    hop.client.data(stream, b"end", end=True)
    assert app.ended(1).body == bytes(sent) + b"end"


def test_a_client_may_use_the_default_window_until_it_has_read_the_settings(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, POST, end=False).data(1, bytes(65_535), end=True)
    assert len(hop.accept().ended(1).body) == 65_535


def test_only_a_few_of_a_clients_streams_hold_a_wide_window_of_unread_response(rig):
    hop, streams = Http2Hop(rig, window=NARROW_WINDOW), range(1, 4 * MAX_WIDE_STREAMS, 2)
    app = None

    def fill(stream):
        nonlocal app
        hop.client.head(stream, GET)
        app = app or hop.accept()
        app.heard(stream)
        return send_all_allowed(app.head(stream, OK, end=False), stream)

    sent = [fill(stream) for stream in streams]
    assert sent == [NARROW_WINDOW + WIDE_WINDOW] * 64 + [2 * NARROW_WINDOW] * 64
    app.data(1, b"", end=True).sync()  # a response that is whole but unread keeps its place
    assert fill(257) == 2 * NARROW_WINDOW
    hop.client.send(f.WindowUpdateFrame(1, WIDE_WINDOW)).ended(1)
    assert fill(259) == NARROW_WINDOW + WIDE_WINDOW


def test_only_a_few_of_a_clients_uploads_are_kept_whole_to_be_sent_again(rig):
    hop, app = Http2Hop(rig), None
    for stream in range(1, 2 * MAX_WIDE_STREAMS + 20, 2):
        hop.client.head(stream, POST, end=False)
        app = app or hop.accept()
        app.heard(stream)
        for _ in range(2):
            hop.client.data(stream, bytes(NARROW_WINDOW)).sync()
    assert [each.replayable for each in hop.handler.exchanges] == [True] * 64 + [False] * 10


def test_an_upload_from_far_away_gets_a_window_that_is_wider_still(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, POST, end=False)
    hop.accept().heard(1)
    hop.handler.exchanges[0].client._host.opened_at -= 1000  # its SETTINGS are not yet answered
    for size in (NARROW_WINDOW, WIDE_WINDOW // 2):
        credit = hop.client.sync()[1].credit
        hop.client.data(1, bytes(size)).until(lambda was=credit: hop.client[1].credit > was)
    assert hop.client[1].credit - credit == 4 * WIDE_WINDOW - WIDE_WINDOW // 2


def test_a_backend_that_reads_slowly_stops_the_upload(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, POST, end=False)
    app = hop.accept(window=10)
    app.heard(1)
    sent = send_all_allowed(hop.client, 1)
    assert sent == NARROW_WINDOW
    hop.client.head(1, [("sum", "1")])
    seen = app.send(f.WindowUpdateFrame(1, sent)).ended(1)
    assert (len(seen.body), seen.heads[1]) == (sent, {"sum": "1"})


def test_one_stream_too_many_is_refused_alone(rig):
    hop = Http2Hop(rig)
    hold_all(hop)
    assert hop.client.sync().settings[3] == MAX_STREAMS
    last = 2 * MAX_STREAMS + 1
    for stream in range(1, last + 1, 2):
        hop.client.head(stream, GET)
    assert hop.client.ended(last).reset == Code.REFUSED_STREAM
    hop.client.reset(1).head(last + 2, GET).sync()
    rig.call(hop.handler.exchanges[-1].respond, 204)
    assert hop.client.ended(last + 2).status == 204
    for stream in range(3, last, 2):  # a client may well cancel all that it has
        hop.client.reset(stream)
    assert not hop.client.head(last + 4, GET).sync().goaways


def resets(client, first=1, last=12_000):
    for stream in range(first, last, 2):
        yield from client.head_frames(stream, GET)
        yield f.RstStreamFrame(stream, 8)


OPEN_HEAD = f.HeadersFrame(1, b"\x82")
CALM, BROKEN = Code.ENHANCE_YOUR_CALM, Code.PROTOCOL_ERROR
FATAL = {
    "resets": (resets, CALM),
    "pings": (lambda _: [f.PingFrame(0, bytes(8))] * 12_000, CALM),
    "settings": (lambda _: [f.SettingsFrame(0)] * 12_000, CALM),
    "priorities": (lambda _: [f.PriorityFrame(1)] * 12_000, CALM),
    "empty data": (lambda c: [*c.head_frames(1, POST, False), *[f.DataFrame(1)] * 12_000], CALM),
    "a long head": (lambda _: [OPEN_HEAD, *[f.ContinuationFrame(1, bytes(16_000))] * 9], CALM),
    "empty continuations": (lambda _: [OPEN_HEAD, *[f.ContinuationFrame(1)] * 70], BROKEN),
    "a head that inflates": (lambda c: c.head_frames(1, [*GET, *[("a", "a" * 3000)] * 99]), CALM),
    "a larger table": (
        lambda _: [f.HeadersFrame(1, b"\x3f\xff\x7f\x82", flags=["END_HEADERS"])],
        Code.COMPRESSION_ERROR,
    ),
    "a frame in a head": (lambda _: [OPEN_HEAD, f.GoAwayFrame(0)], BROKEN),
    "a large frame": (lambda _: [f.DataFrame(1, bytes(16_385))], Code.FRAME_SIZE_ERROR),
    "an even stream": (lambda c: c.head_frames(2, GET), BROKEN),
    "a lower stream": (lambda c: [*c.head_frames(3, GET), *c.head_frames(1, GET)], BROKEN),
    "data on an idle stream": (lambda _: [f.DataFrame(1, b"x")], BROKEN),
    "a reset of an idle stream": (lambda _: [f.RstStreamFrame(1)], BROKEN),
    "a push": (lambda _: [f.PushPromiseFrame(1, 2, flags=["END_HEADERS"])], BROKEN),
}


@pytest.mark.parametrize(("frames", "code"), FATAL.values(), ids=FATAL)
def test_a_flood_or_a_broken_rule_ends_the_connection_and_frees_its_requests(rig, frames, code):
    hop = Http2Hop(rig)
    hold_all(hop)
    assert hop.client.sync().send(*frames(hop.client)).last_word() == code
    hop.client.wire.close()
    wait_until(lambda: not hop.relay.connection_count)
    assert len(hop.handler.left) == len(hop.handler.exchanges) < 10


def test_a_client_that_resets_too_much_is_sent_away_but_keeps_its_other_streams(rig):
    hop = Http2Hop(rig)
    hold_all(hop)
    client = hop.client.head(1, GET).sync()
    for first in range(3, 100_000, 1000):
        if client.send(*resets(client, first, first + 1000)).sync().goaways:
            break
    rig.call(hop.handler.exchanges[0].respond, 204)
    assert (client.ended(1).status, client.last_word()) == (204, CALM)


def test_a_preface_is_known_when_it_comes_byte_by_byte_after_a_proxy_header(rig):
    hop = Http2Hop(rig)
    wire = rig.connect(hop.relay.address).send(b"PROXY TCP4 192.0.2.7 127.0.0.1 1 2\r\n")
    send, wire.send = wire.send, lambda data: [send(bytes([byte])) for byte in data]
    Peer(wire).head(1, GET)
    assert hop.accept().heard(1).heads[0]["x-forwarded-for"] == "192.0.2.7"


def test_each_kind_of_silence_times_out(rig):
    hop = Http2Hop(rig, window=1, idle_timeout=0.3, header_timeout=0.3, response_timeout=0.6)
    hop.client.head(1, POST, end=False).head(3, GET).head(5, GET)
    app = hop.accept()
    app.heard(5)
    app.head(5, OK, end=False).data(5, b"more than the window")
    assert [hop.client.heard(stream).status for stream in (1, 3)] == [408, 504]
    assert hop.client.ended(5).reset == Code.CANCEL
    assert hop.client.last_word() == Code.NO_ERROR
    assert Peer(rig.connect(hop.relay.address)).sync().send(OPEN_HEAD).last_word() == CALM
    assert rig.connect(hop.relay.address).send(PREFACE[:20]).rest()


def test_a_drain_serves_the_streams_that_were_on_their_way_and_refuses_later_ones(rig):
    hop = Http2Hop(rig)
    client = hop.client.head(1, GET)
    app = hop.accept()
    app.heard(1)
    drain = rig.begin(hop.relay.drain(30))
    client.until(lambda: client.pings).head(3, GET)
    client.send(f.PingFrame(0, client.pings[0], flags=["ACK"])).head(5, GET)
    assert client.ended(5).reset == Code.REFUSED_STREAM
    assert [(each.last_stream_id, each.error_code) for each in client.goaways] == [
        (WIDE, 0),
        (3, 0),
    ]
    app.heard(3)
    app.head(1, OK).head(3, OK)
    assert [client.ended(stream).status for stream in (1, 3)] == [200, 200]
    assert client.last_word() == Code.NO_ERROR
    client.wire.close()
    drain.result(20)


def test_a_clients_goaway_leaves_its_streams_to_finish(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, GET).goaway(0)
    app = hop.accept()
    app.heard(1)
    app.head(1, OK)
    assert hop.client.ended(1).status == 200


def post(client, stream):
    client.head(stream, POST, end=False).data(stream, b"%d" % stream, end=True)


def test_what_a_backends_goaway_leaves_out_goes_to_a_new_connection(rig):
    hop = Http2Hop(rig)
    post(hop.client, 1), post(hop.client, 3)
    old = hop.accept()
    old.ended(3)
    old.goaway(1)
    new = hop.accept()
    assert new.ended(1).body == b"3"
    new.head(1, OK), old.head(1, OK)
    assert [hop.client.ended(stream).status for stream in (1, 3)] == [200, 200]
    assert old.last_word() == Code.NO_ERROR


@pytest.mark.parametrize(
    ("code", "times", "ending"),
    [(Code.REFUSED_STREAM, 2, "unreachable"), (Code.INTERNAL_ERROR, 1, "dropped")],
)
def test_only_a_refused_stream_counts_as_never_sent(rig, code, times, ending):
    hop = Http2Hop(rig)
    post(hop.client, 1)
    app = hop.accept()
    for stream in range(1, 2 * times, 2):
        assert app.ended(stream).body == b"1"
        app.reset(stream, code)
    assert hop.client.ended(1).status == 502
    assert wait_until(lambda: hop.handler.endings) == [ending]


def test_a_backends_limit_on_streams_is_kept_on_each_connection(rig):
    hop = Http2Hop(rig)
    for stream in (1, 3, 5):
        post(hop.client, stream)
    first, second = hop.accept(max_streams=2), hop.accept(max_streams=2)
    assert (second.ended(1).body, first.sync()[3].body, first[5].heads) == (b"5", b"3", [])
    first.head(1, OK)
    hop.client.ended(1)
    post(hop.client, 7)
    assert first.ended(5).body == b"7"


@pytest.mark.parametrize(
    ("behave", "reason"),
    [
        (lambda hop: hop.backend.accept().send(b"HTTP/1.1 400 Bad\r\n\r\n"), "not speak HTTP/2"),
        (lambda hop: hop.backend.accept().sock.shutdown(socket.SHUT_WR), "not speak HTTP/2"),
        (lambda hop: hop.backend.accept(), "did not begin HTTP/2 in time"),
        (lambda hop: hop.accept(max_streams=0), "allows no streams"),
    ],
    ids=["HTTP/1", "closing", "silent", "no streams"],
)
def test_a_backend_that_takes_no_stream_is_unreachable(rig, behave, reason):
    hop = Http2Hop(rig, connect_timeout=1)
    post(hop.client, 1)
    behave(hop)
    assert b"cannot be reached" in hop.client.ended(1).body
    assert reason in hop.handler.exchanges[0].reason


def test_data_that_crosses_a_reset_is_dropped_quietly_and_its_window_given_back(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, GET).head(3, GET)
    app = hop.accept()
    app.heard(3)
    hop.client.reset(1)
    before = app.head(1, OK, end=False).until(lambda: app[1].reset).sync()[0].credit
    app.send(*[f.DataFrame(1, bytes(64))] * (CONNECTION_CREDIT // 64)).sync()
    assert app.sync()[0].credit - before == CONNECTION_CREDIT
    app.head(3, OK)
    assert (hop.client.ended(3).status, app.goaways) == (200, [])


def test_a_client_that_leaves_cancels_its_own_streams_and_keeps_the_backends_connection(rig):
    hop = Http2Hop(rig)
    hop.client.head(1, GET)
    app = hop.accept()
    app.heard(1)
    other = Peer(rig.connect(hop.relay.address)).head(1, GET)
    app.heard(3)
    hop.client.wire.reset()
    assert app.until(lambda: app[1].reset)[1].reset == Code.CANCEL
    app.head(1, OK, end=False).data(1, b"late").head(3, OK)
    assert other.ended(1).status == 200
