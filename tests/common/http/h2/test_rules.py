"""Each rule of RFC 9113 and RFC 7541 for the whole connection ends it with the code named there."""

from struct import pack

import pytest
from h2.errors import ErrorCodes as Code
from hyperframe import frame as f

from tests.support.frames import OK, POST
from tests.support.http2_cases import frame
from tests.support.http2_script import frames_in, head, run

BROKEN, SIZE, FLOW = Code.PROTOCOL_ERROR, Code.FRAME_SIZE_ERROR, Code.FLOW_CONTROL_ERROR
TABLE = Code.COMPRESSION_ERROR


def setting(key, value):
    return frame(4, 0, 0, pack(">HI", key, value))


def credit(stream, size):
    return frame(8, 0, stream, pack(">I", size))


RULES = {  # by section. Stream 1 is open
    "4.3 an unknown frame in a head": (frame(1, 1, 1) + frame(99, 0, 1), BROKEN),
    "5.1 a credit for an idle stream": (credit(3, 1), BROKEN),
    "6.1 data for no stream": (frame(0, 0, 0, b"x"), BROKEN),
    "6.1 too much padding": (frame(0, 8, 1, b"\2x"), BROKEN),
    "6.1 no padding's length": (frame(0, 8, 1), SIZE),
    "6.2 a head for no stream": (frame(1, 5, 0), BROKEN),
    "6.2 padding over the priority": (frame(1, 45, 1, b"\1" + bytes(5)), BROKEN),
    "6.2 half a priority": (frame(1, 37, 1, bytes(4)), SIZE),
    "6.3 a priority for no stream": (frame(2, 0, 0, bytes(5)), BROKEN),
    "6.4 a reset of no stream": (frame(3, 0, 0, bytes(4)), BROKEN),
    "6.4 a short reset": (frame(3, 0, 1, bytes(3)), SIZE),
    "6.5 settings for a stream": (frame(4, 0, 1), BROKEN),
    "6.5 an acknowledgement with settings": (frame(4, 1, 0, bytes(6)), SIZE),
    "6.5 half a setting": (frame(4, 0, 0, bytes(3)), SIZE),
    "6.5.2 push": (setting(2, 2), BROKEN),
    "6.5.2 a large window": (setting(4, 2**31), FLOW),
    "6.5.2 small frames": (setting(5, 16_383), BROKEN),
    "6.5.2 large frames": (setting(5, 2**24), BROKEN),
    "6.7 a ping for a stream": (frame(6, 0, 1, bytes(8)), BROKEN),
    "6.7 a short ping": (frame(6, 0, 0, bytes(7)), SIZE),
    "6.8 a GOAWAY for a stream": (frame(7, 0, 1, bytes(8)), BROKEN),
    "6.8 a short GOAWAY": (frame(7, 0, 0, bytes(7)), SIZE),
    "6.9 no credit": (credit(0, 0), BROKEN),
    "6.9 a short credit": (frame(8, 0, 1, bytes(3)), SIZE),
    "6.9.1 too much credit": (credit(0, 2**31 - 1), FLOW),
    "6.9.2 settings that overflow": (credit(1, 2**31 - 9) + setting(4, 100), FLOW),
    "6.10 a continuation of nothing": (frame(9, 4, 1), BROKEN),
    "6.10 a continuation of another": (frame(1, 1, 1) + frame(9, 4, 3), BROKEN),
    "10.5 too many settings": (frame(4, 0, 0, bytes(6 * 65)), Code.ENHANCE_YOUR_CALM),
    "HPACK 2.3.3 no such entry": (frame(1, 5, 1, b"\xff\x7f"), TABLE),
    "HPACK 4.2 a late resize": (frame(1, 5, 1, b"\x82\x20"), TABLE),
    "HPACK 4.2 three resizes": (frame(1, 5, 1, b"\x20" * 3), TABLE),
    "HPACK 5.1 an endless number": (frame(1, 5, 1, b"\x3f" + b"\x80" * 9 + b"\0"), TABLE),
    "HPACK 5.2 a cut string": (frame(1, 5, 1, b"\x01\x02a"), TABLE),
    "HPACK 5.2 wrong padding": (frame(1, 5, 1, b"\x01\x81\x00"), TABLE),
    "HPACK 6.1 entry zero": (frame(1, 5, 1, b"\x80"), TABLE),
}


def reply_to(side, data):
    client, backends = run([("client", head(1, POST, False)), ("connect", b""), (side, data)])
    return list(frames_in(client if side == "client" else backends[0]))


@pytest.mark.parametrize("side", ["client", "backend"])
def test_a_broken_rule_ends_the_connection(side):
    for rule, (data, code) in RULES.items():
        last = reply_to(side, data)[-1]
        assert (type(last), getattr(last, "error_code", None)) == (f.GoAwayFrame, code), rule


@pytest.mark.parametrize("side", ["client", "backend"])
def test_what_is_unknown_or_reserved_is_ignored(side):
    data = frame(99, 255, 1, b"x") + setting(99, 1) + frame(6, 254, 2**31, b"unharmed")
    pings = [each for each in reply_to(side, data) if isinstance(each, f.PingFrame)]
    assert [each.opaque_data for each in pings] == [b"unharmed"]


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (frame(0, 1, 1) + frame(0, 0, 1, b"x"), Code.STREAM_CLOSED),
        (frame(0, 1, 1) + frame(1, 5, 1), Code.STREAM_CLOSED),
        (credit(1, 2**31 - 1), FLOW),
    ],
)
def test_a_broken_rule_of_one_stream_resets_it(data, code):
    last = reply_to("client", data)[-1]
    assert (type(last), last.error_code) == (f.RstStreamFrame, code)


def test_a_head_for_a_stream_that_is_long_forgotten_is_decoded_and_dropped():
    ended = head(1, OK, True) * 2
    assert not any(isinstance(each, f.GoAwayFrame) for each in reply_to("backend", ended))
    assert reply_to("backend", ended + frame(1, 5, 1, b"\x80"))[-1].error_code == TABLE


def test_a_client_that_gives_credit_for_each_small_read_is_no_flood():
    """Go's client does so, for the stream and for the connection."""
    piece = frame(0, 0, 1, bytes(16_384))
    credits = (credit(0, 512) + credit(1, 512)) * 32
    script = [("client", setting(4, 65_535) + head(1, POST, True)), ("connect", b"")]
    script += [("backend", head(1, OK, False))]
    script += [("backend", piece), ("client", credits)] * 150
    got = list(frames_in(run(script)[0]))
    assert sum(len(each.data) for each in got if isinstance(each, f.DataFrame)) == 150 * 16_384
