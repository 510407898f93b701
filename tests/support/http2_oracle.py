"""jiq's reading of HTTP/2 beside that of the h2 and hpack libraries, given the same bytes."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import hpack
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError
from h2.utilities import is_informational_response

from jiq_common.http.h2.channel import Channel, Receiver
from jiq_common.http.h2.compression import Decoder
from jiq_common.http.h2.connection import Connection
from jiq_common.http.h2.frames import Violation
from tests.support.frames import GET, PREFACE
from tests.support.http2_cases import REQUESTS, Talker, frame, wildness
from tests.support.http2_script import replacing

MAX_HEAD, ASKED = 1024, range(1, 9, 2)
_LOOP = SimpleNamespace(call_soon=lambda *_: None)
_CHECKS = ("validate_inbound_headers", "normalize_inbound_headers", "validate_outbound_headers")
_HEADS = (events.RequestReceived, events.ResponseReceived, events.InformationalResponseReceived)
# Where h2 is stricter than RFC 9113, or checks what jiq checks in `heads` and the channel's length.
_H2_ALONE = ("depend on itself", "content-length", "invalidbodylength", "informational")
# Where h2 lets pass what RFC 9113 or a limit of jiq's forbids, or waits for the whole frame.
_JIQ_ALONE = ("never opened", "it pushed", "out of its range", "FLOW_CONTROL_ERROR", "window")
_JIQ_ALONE += ("frames are out of order", "a frame is too large")


def compare_blocks(random):
    """Both decoders must read the same fields, or both fail. Returns how many blocks were read."""
    talker = Talker(random, True, random.choice([0.02, 0.1, 0.2]))
    ours, theirs = Decoder(2 * MAX_HEAD), hpack.Decoder(2 * MAX_HEAD)
    for count in range(6):
        block, mine, other = talker.block(random.choice(REQUESTS)), None, None
        with suppress(Violation):
            mine = ours.decode(block)
        with suppress(hpack.HPACKError):
            other = theirs.decode(block, raw=True)
        assert mine == other or (mine is None and _resizes_thrice(block)), block
        if mine is None:
            return count
    return 6


def _resizes_thrice(block):
    for _ in range(3):
        if not block or block[0] >> 5 != 1:
            return False
        block = block[hpack.hpack.decode_integer(block, 5)[1] :]
    return True


class _Recorder(Receiver):
    def __init__(self, end, stream):
        self._end, self.channel = end, Channel(end, stream, self)

    def _note(self, *what):
        self._end.seen.append((self.channel.id, *what))

    def on_head(self, pairs, end):
        is_interim = is_informational_response(pairs)
        self.channel.has_head = not (is_interim and self._end.is_client)
        self._note(pairs, end)

    def on_data(self, data, end):
        self._note(data, end)

    def on_trailers(self, fields):
        self._note(b"", True)

    def on_malformed(self, error):
        self._end.fault = str(error)

    def on_reset(self, code, reason):
        self._note(code)


class _End(Connection):
    def __init__(self, is_client):
        with replacing(asyncio, "get_running_loop", lambda: _LOOP):
            super().__init__(is_client, MAX_HEAD)
        self.seen, self.fault = [], ""

    def on_new_stream(self, stream_id):
        return _Recorder(self, stream_id).channel

    def on_violation(self, error):
        self.fault = str(error)


def compare_frames(random):
    """jiq must pass on what h2 does, and nothing that h2 refuses. Returns how much was compared."""
    is_client = random.random() < 0.5
    ours = _End(is_client)
    theirs = H2Connection(H2Configuration(is_client, **dict.fromkeys(_CHECKS, False)))
    theirs.decoder.max_header_list_size = 2 * MAX_HEAD
    theirs.initiate_connection()
    theirs.increment_flow_control_window(1 << 30)
    for stream in ASKED if is_client else ():
        theirs.send_headers(stream, GET[:1])
        ours.reader.highest_id = _Recorder(ours, stream).channel.id
    talker, sent = Talker(random, not is_client, wildness(random)), []
    data = (b"" if is_client else PREFACE) + frame(4, 0, 0)
    while len(sent) < 12:
        sent.append(data)
        cut, ours.seen = random.randrange(len(data)), []
        for part in (data[:cut], data[cut:]):
            ours.data_received(b"" if ours.fault else part)
        try:
            found = theirs.receive_data(data)
        except ProtocolError as error:
            refusal = f"{error!r} {error.__cause__}".lower()
            assert not ours.seen or any(word in refusal for word in _H2_ALONE), (refusal, sent)
            break
        if any(map(_ends_for_h2, found)):
            assert not ours.seen or _answers_a_head(found), sent
            break
        if ours.fault:
            is_field = "field" in ours.fault  # of trailers
            assert is_field or any(word in ours.fault for word in _JIQ_ALONE), (ours.fault, sent)
            break
        assert ours.seen == _in_our_words(found), (ours.seen, found, sent)
        _compare_windows(ours, theirs)
        data = talker.next()
    return len(sent)


def _compare_windows(ours, theirs):
    assert ours.send_window == theirs.outbound_flow_control_window
    for stream, channel in ours.channels.items():
        assert channel.send_window == theirs.streams[stream].outbound_flow_control_window
        theirs.increment_flow_control_window(20_000, stream)


def _ends_for_h2(event):
    is_own_reset = isinstance(event, events.StreamReset) and not event.remote_reset
    return is_own_reset or isinstance(event, events.ConnectionTerminated)


def _answers_a_head(found):
    return any(isinstance(event, _HEADS) for event in found)


def _in_our_words(found):
    words = []
    for event in found:
        end = getattr(event, "stream_ended", None) is not None
        if isinstance(event, _HEADS):
            words.append((event.stream_id, list(event.headers), end))
        elif isinstance(event, events.DataReceived) and (event.data or end):
            words.append((event.stream_id, event.data, end))
        elif isinstance(event, events.TrailersReceived):
            words.append((event.stream_id, b"", True))
        elif isinstance(event, events.StreamReset):
            words.append((event.stream_id, event.error_code))
    return words
