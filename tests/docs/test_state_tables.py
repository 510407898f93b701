"""The architecture page shows each table of states as the code has it."""

import re

import pytest

from jiq_common.core.model import states as attempt_states
from jiq_common.http import states as exchange_states
from tests.support.programs import ROOT

each_table = pytest.mark.parametrize(
    ("heading", "states"), [("State", exchange_states), ("Attempt", attempt_states)]
)


@each_table
def test_the_docs_show_every_state_and_every_step(heading, states):
    steps = {
        (old, name, new) for name, event in states.EVENTS.items() for old, new in event.items()
    }
    page = (ROOT / "docs" / "contributing" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition(f"| {heading} | Meaning | Event → next state |")[2].partition("\n\n")[0]
    rows = re.findall(r"(?m)^\| `(\w+)` \|[^|]*\|(.*)\|$", table)
    shown = {(old, *step) for old, cell in rows for step in re.findall(r"(\w+) → `(\w+)`", cell)}
    assert shown == steps
    assert {old for old, _ in rows} == {state for step in steps for state in step[::2]}


@each_table
def test_every_table_is_listed_as_an_event(heading, states):
    tables = [value for name, value in vars(states).items() if name.isupper() and name != "EVENTS"]
    assert [table for table in tables if isinstance(table, dict)] == list(states.EVENTS.values())
