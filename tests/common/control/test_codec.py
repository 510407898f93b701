import inspect
import math
from dataclasses import dataclass, field
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.control import messages as link_messages
from jiq_common.control.codec import Decoder, Encoder, decoder_for
from jiq_common.control.frames import ProtocolError, pack, unpack
from jiq_common.control.messages import Dispatchers
from jiq_common.control.schema import (
    LAYOUTS,
    capabilities_of,
    layout_of,
)
from jiq_common.core import messages as core_messages
from jiq_common.core.messages import (
    BETWEEN_PEERS,
    FROM_WORKER,
    TO_WORKER,
    Message,
    TokenRule,
)
from tests.support.links import hello, row_of

BY_TYPE = {int: 3, float: 0.5, bool: True, str: "é", bytes: b"\xff"}
BY_TYPE[core_messages.Row] = ("load", "b0", ([1], [0.5], ["é"]))
BY_NAME = {"url": "http://[::1]:80", "yours": "10.0.0.1:7", "others": ["[fd00::1]:7"]}
BY_NAME |= {"placement": "random", "mode": "single"}
every_layout = pytest.mark.parametrize(
    "layout", LAYOUTS.values(), ids=lambda each: each.kind.__name__
)


def value_of(kind):
    return BY_TYPE.get(kind) or [value_of(get_args(kind)[0])] * 4


def example(layout):
    return layout.kind(
        *(BY_NAME.get(name) or value_of(kind) for name, kind in layout.fields.items())
    )


def decode(row):
    return decoder_for(FROM_WORKER | TO_WORKER | BETWEEN_PEERS).decode(unpack(pack(row)))


@every_layout
def test_a_message_comes_back_as_it_was_sent(layout):
    row = row_of("w", example(layout))
    decoded = decode(row)
    assert type(decoded) is layout.kind
    assert row_of("w", decoded) == row


@every_layout
def test_every_field_is_checked_and_named(layout):
    for bad in [None, b"x" * 65_537, math.nan, math.inf, 2**64 - 1, "a\nb", [[None]], {}]:
        for place, name in enumerate(layout.fields, 2):
            row = list(row_of("w", example(layout)))
            row[place] = bad
            with pytest.raises(ProtocolError, match=rf"^{layout.kind.__name__}\.{name} must be"):
                decode(row)


@pytest.mark.parametrize(
    "fields", [(), ((-1,), (), ()), ((), (math.nan,), ()), ((), (), ("a\nb",)), ((0.5,), (), ()), 7]
)
def test_the_fields_of_a_row_of_the_shared_table_are_checked(fields):
    with pytest.raises(ProtocolError, match=r"^Update\.rows must be"):
        decode((29, "", [("load", "b0", fields)], 0, 0))


@every_layout
def test_the_table_agrees_with_the_constructor(layout):
    if not inspect.isfunction(core_messages.Idle.__init__):
        pytest.skip("compiling erases the annotations")
    parameters = inspect.signature(layout.kind).parameters.values()
    assert [(each.name, each.annotation) for each in parameters] == list(layout.fields.items())


def test_every_message_has_one_number():
    names = vars(core_messages) | vars(link_messages)
    kinds = {each for each in names.values() if isinstance(each, type) and hasattr(each, "WAYS")}
    leaves = [kind.__name__ for kind in kinds - {kind.__base__ for kind in kinds}]
    assert sorted(leaves) == sorted(layout.kind.__name__ for layout in LAYOUTS.values())


def test_a_row_that_lacks_a_field_is_malformed():
    with pytest.raises(ProtocolError, match="Hello has 13 fields, not 11"):
        decode(row_of("w", hello("w"))[:-2])


class BetweenPeers(Message):
    """The real one, once compiled, cannot be subclassed here."""

    WAYS = BETWEEN_PEERS


@dataclass
class Note(BetweenPeers):
    text: str


@dataclass
class LongerNote(Message):
    text: str
    hashes: list[bytes] = field(default_factory=list)


@dataclass
class Novelty(BetweenPeers):
    pass


EARLIER = {100: layout_of(Note, text=str)}
LATER = {100: layout_of(LongerNote, text=str, hashes=list[bytes]), 101: layout_of(Novelty)}


def test_an_earlier_end_is_sent_only_what_it_knows():
    encoder = Encoder(BETWEEN_PEERS, capabilities_of(EARLIER), LATER)
    assert encoder.encode("", LongerNote("a", [b"1"])) == (100, "", "a")
    assert encoder.encode("", Novelty()) is None
    assert Encoder(TO_WORKER, capabilities_of(EARLIER), LATER).encode("w", LongerNote("a")) is None


def test_a_later_end_fills_in_defaults():
    row = Encoder(BETWEEN_PEERS, capabilities_of(LATER), EARLIER).encode("", Note("a"))
    assert Decoder(BETWEEN_PEERS, LATER).decode(row) == LongerNote("a", [])


def test_unknown_messages_and_fields_are_ignored():
    decoder = Decoder(BETWEEN_PEERS, EARLIER)
    assert decoder.decode((100, "", "a", (b"1",), None)) == Note("a")
    assert decoder.decode((101, "")) is None


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("name", ""),
        ("incarnation", -1),
        ("incarnation", True),
        ("url", "ftp://host"),
        ("slots", 0),
        ("slots", 10**9),
        ("power", 4),
        ("watts", [1.0]),
    ],
)
def test_a_hello_of_the_right_types_may_still_be_unfit(field, value):
    row = list(row_of("w", hello("w")))
    row[2 + list(LAYOUTS[row[0]].fields).index(field)] = value
    with pytest.raises(ProtocolError, match=rf"Hello\.{field}"):
        decode(row)


def test_a_rule_cannot_make_a_worker_issue_tokens_without_end():
    with pytest.raises(ProtocolError, match=r"TokenRule\.threshold"):
        decode(row_of("w", TokenRule("random", threshold=2**62)))


def test_an_agent_cannot_make_a_dispatcher_resolve_names():
    with pytest.raises(ProtocolError, match="IP addresses"):
        decode(row_of("", Dispatchers("10.0.0.1:7", ["name.invalid:7"])))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-3, 20) | st.text(max_size=2) | st.just({}), max_size=5))
def test_any_row_is_read_or_ignored_or_malformed(row):
    try:
        message = decode(row)
    except ProtocolError as error:
        assert str(error).isprintable()
    else:
        assert (message is None) == (row[0] not in LAYOUTS)
        if message is not None:
            assert all(a == b for a, b in zip(row_of(row[1], message), row, strict=False))
