from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.core.timing import NEVER
from jiq_lab.simulator.timers import Timer, Timers

NUMBERS = [0, 1, 2, 3, -2, -1]
DELAYS = st.sampled_from([0, 0.25, 0.5, 1, 1.5, 7, 1e25])
STEPS = st.lists(st.none() | st.tuples(st.sampled_from(NUMBERS), DELAYS), max_size=60)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(STEPS, st.sampled_from([1e-9, 0.3, 1, 100]))
def test_timers_go_off_as_if_all_were_sorted(steps, day):
    timers, expected, now = Timers(day), {}, 0.0
    by_number = {number: Timer(number) for number in NUMBERS}
    for step in [*steps, *[None] * (len(NUMBERS) + 1)]:
        if step is not None:
            number, delay = step
            timers.set(by_number[number], now + delay)
            expected[number] = min(expected.get(number, NEVER), now + delay)
            continue
        fired = (now := timers.next_due, timers.pop().number) if timers.next_due < NEVER else None
        assert fired == min(((due, number) for number, due in expected.items()), default=None)
        if fired:
            del expected[fired[1]]
