"""How far a stream's window grows, and what bounds it."""

from jiq_common.http.h2.limits import (
    GROWTH_BUDGET,
    GROWTH_RESERVE,
    MAX_GROWN_WINDOW,
    MAX_WIDE_STREAMS,
    NARROW_WINDOW,
    WIDE_WINDOW,
)
from jiq_common.http.h2.window import Budget, Reserve, Share, Window

FAR, NEAR = 0.04, 0.0002


def widths(budget, pauses, round_trip=FAR, is_upload=True):
    """A new stream's window after each of these times, in which its sender uses all of it."""
    window, now, found = Window(Share(budget), is_upload, 0.0), 0.0, []
    for pause in pauses:
        now, window.left = now + pause, 0
        found.append(window.refill(now, round_trip))
    return window, found


def test_a_window_that_holds_its_stream_back_grows_and_the_next_stream_begins_there():
    budget = Budget(MAX_WIDE_STREAMS, Reserve())
    window, found = widths(budget, [FAR] * 5)
    assert found == [WIDE_WINDOW, 1 << 20, 4 << 20, MAX_GROWN_WINDOW, MAX_GROWN_WINDOW]
    window.share.close()
    assert (budget.spare, budget.places) == (GROWTH_BUDGET, MAX_WIDE_STREAMS)
    assert widths(budget, [NEAR], NEAR)[1] == [WIDE_WINDOW]
    assert widths(budget, [FAR])[1] == [MAX_GROWN_WINDOW]
    assert widths(budget, [FAR], is_upload=False)[1] == [WIDE_WINDOW]
    assert widths(Budget(MAX_WIDE_STREAMS, Reserve()), [FAR])[1] == [WIDE_WINDOW]


def test_a_near_peer_or_a_slow_reader_earns_no_growth():
    assert widths(Budget(1, Reserve()), [NEAR] * 3, NEAR)[1] == [WIDE_WINDOW] * 3
    assert widths(Budget(1, Reserve()), [3 * FAR] * 3)[1] == [WIDE_WINDOW] * 3
    assert widths(Budget(1, Reserve()), [2.0] * 3)[1] == [NARROW_WINDOW] * 3


def test_a_stream_that_slows_down_gives_its_growth_back():
    budget = Budget(1, Reserve())
    found = widths(budget, [FAR] * 2 + [1.0] * 3)[1]
    assert found == [WIDE_WINDOW, 1 << 20, 1 << 19, WIDE_WINDOW, WIDE_WINDOW]
    assert (budget.spare, budget.uploads) == (GROWTH_BUDGET, WIDE_WINDOW)


def test_streams_that_stall_when_grown_stay_within_the_budget_and_leave_some_of_it():
    budget = Budget(MAX_WIDE_STREAMS, Reserve())
    held = [widths(budget, [FAR] * 9)[1][-1] for _ in range(2 * MAX_WIDE_STREAMS)]
    assert sum(held[:MAX_WIDE_STREAMS]) <= GROWTH_BUDGET + MAX_WIDE_STREAMS * WIDE_WINDOW
    assert held[1] > held[0] // 2
    assert set(held[MAX_WIDE_STREAMS:]) == {NARROW_WINDOW}


def test_a_response_whose_client_has_left_takes_nothing():
    budget = Budget(1, Reserve())
    window, _ = widths(budget, [FAR] * 2)
    window.share.close()
    window.left = 0
    assert window.refill(3 * FAR, FAR) == 1 << 20
    assert budget.spare == GROWTH_BUDGET


def test_many_connections_together_stay_within_the_reserve_and_give_it_back():
    reserve = Reserve()
    grown = [widths(Budget(1, reserve), [FAR] * 9) for _ in range(100)]
    held = [found[-1] for _, found in grown]
    assert (held[0], held[-1]) == (MAX_GROWN_WINDOW, WIDE_WINDOW)
    assert sum(held) <= GROWTH_RESERVE + 100 * WIDE_WINDOW
    for window, _ in grown:
        window.share.close()
    assert reserve.spare == GROWTH_RESERVE
