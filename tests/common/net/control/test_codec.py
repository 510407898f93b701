import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.core.messages import TokenRule
from jiq_common.net.control import codec
from jiq_common.net.control.frames import ProtocolError, pack, unpack
from tests.support.links import hello
from tests.support.programs import ROOT

VOCABULARIES = (codec.FROM_AGENT, codec.TO_WORKER, codec.BETWEEN_PEERS)
BY_TYPE = {int: 3, float: 0.5, bool: True, str: "é"}
BY_TYPE |= {list[kind]: [value] * 4 for kind, value in BY_TYPE.items()}
BY_NAME = {"url": "http://[::1]:80", "yours": "10.0.0.1:7", "others": ["[fd00::1]:7"]}
BY_NAME |= {"placement": "random", "mode": "single"}


def example(kind):
    return kind(*(BY_NAME.get(name, BY_TYPE[type_]) for name, type_ in codec.FIELDS[kind]))


def decode(row):

    vocabulary = {**codec.FROM_AGENT, **codec.TO_WORKER, **codec.BETWEEN_PEERS}
    return codec.decode(unpack(pack(row)), vocabulary)


@pytest.mark.parametrize("kind", codec.FIELDS)
def test_a_message_comes_back_as_it_was_sent_and_has_one_direction(kind):
    row = codec.encode("w", example(kind))
    decoded = decode(row)
    assert type(decoded) is kind
    assert codec.encode("w", decoded) == row
    assert sum(row[0] in vocabulary for vocabulary in VOCABULARIES) == 1


@pytest.mark.parametrize("kind", codec.FIELDS)
@pytest.mark.parametrize("bad", [None, b"x", math.nan, math.inf, 2**64 - 1, "a\nb", [[1]], {}])
def test_every_field_is_checked_and_named(kind, bad):
    for place, (name, _) in enumerate(codec.FIELDS[kind], 2):
        row = list(codec.encode("w", example(kind)))
        row[place] = bad
        with pytest.raises(ProtocolError, match=rf"^{kind.__name__}\.{name} must be"):
            decode(row)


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
    greeting = hello("w")
    setattr(greeting, field, value)
    with pytest.raises(ProtocolError, match=rf"Hello\.{field}"):
        decode(codec.encode("w", greeting))


def test_a_rule_cannot_make_a_worker_issue_tokens_without_end():
    with pytest.raises(ProtocolError, match=r"TokenRule\.threshold"):
        decode(codec.encode("w", TokenRule("random", threshold=2**62)))


def test_an_agent_cannot_make_a_dispatcher_resolve_names():
    with pytest.raises(ProtocolError, match="IP addresses"):
        decode(codec.encode("", codec.Dispatchers("10.0.0.1:7", ["name.invalid:7"])))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-3, 20) | st.text(max_size=2) | st.just({}), max_size=5))
def test_any_row_is_either_exact_or_malformed(row):
    try:
        message = decode(row)
    except ProtocolError as error:
        assert str(error).isprintable()
    else:
        assert list(codec.encode(row[1], message)) == row


def test_the_manual_lists_every_message_with_its_number_and_fields():
    page = (ROOT / "docs" / "protocol.md").read_text()
    assert set(re.findall(r"^\| (-?\d+) \| `(\w+)` \| (.*?) \|", page, re.MULTILINE)) == {
        (str(codec.NUMBERS[kind]), kind.__name__, ", ".join(name for name, _ in fields))
        for kind, fields in codec.FIELDS.items()
    }
