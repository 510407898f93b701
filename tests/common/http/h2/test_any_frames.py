"""Properties that hold whatever frames the two sides send, and whenever they stall or leave."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.http import grpc
from tests.support.frames import CALL, GET, OK
from tests.support.http2_script import ANSWERS, ASKS, EVENTS, RESPONSES, head, play

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def test_the_plainest_script_is_answered():
    script = [("client", head(1, GET, True)), ("connect", b""), ("backend", head(1, OK, True))]
    assert play(script) == {1}


def test_a_call_whose_response_had_a_length_can_still_end_early_with_a_status():
    answer = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\no"
    script = [("client", head(1, CALL, True)), ("connect", b""), ("backend", answer)]
    assert play([*script, ("backend_eof", b"")], "http") == {1}


@pytest.mark.parametrize(("scheme", "answers"), [("h2c", ANSWERS), ("http", RESPONSES)])
@quick
@given(st.data(), st.booleans(), st.booleans())
def test_every_forward_ends_once_and_all_output_is_well_formed(
    scheme, answers, data, is_worker, hold
):
    steps = st.one_of(
        st.tuples(st.just("client"), st.sampled_from(ASKS)),
        st.tuples(st.just("backend"), st.sampled_from(answers)),
        st.tuples(st.sampled_from(EVENTS), st.just(b"")),
    )
    first, script = data.draw(st.sampled_from(ASKS[:12])), data.draw(st.lists(steps, max_size=14))
    play([("client", first), ("connect", b""), *script], scheme, is_worker, hold)


@quick
@given(st.floats(1e-6, 99_999_999 * 3600))
def test_a_timeout_is_passed_on_in_eight_digits_and_is_never_longer(seconds):
    text = grpc.write_timeout(seconds)
    unit = {b"u": 1e-6, b"m": 1e-3, b"S": 1, b"M": 60, b"H": 3600}[text[-1:]]
    assert len(text) <= 9
    assert seconds - unit * 1.001 <= int(text[:-1]) * unit <= seconds * (1 + 1e-9)
