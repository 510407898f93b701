import pytest

from jiq_cli.status.history import History, Totals, quantile

BOUNDS = [0.1, 0.2, 0.4]


def totals(counts, seconds, messages=0):
    return Totals(sum(counts), 0, messages, seconds, BOUNDS, counts)


def test_quantiles_are_interpolated_within_their_bucket():
    assert quantile(0.5, BOUNDS, [10, 0, 0, 0]) == pytest.approx(0.05)
    assert quantile(0.75, BOUNDS, [10, 0, 10, 0]) == pytest.approx(0.3)
    assert quantile(0.99, BOUNDS, [1, 0, 0, 9]) == 0.4


def test_a_point_covers_only_what_happened_since_the_earlier_reading():
    history = History()
    history.add(0, "sq", {"a": totals([0, 0, 0, 50], 900), "b": totals([0, 0, 0, 0], 0)})
    history.add(
        2, "sq", {"a": totals([4, 0, 0, 50], 900.2, 16), "b": totals([0, 4, 0, 0], 0.6, 16)}
    )
    (point,) = history.points(now=3)
    assert point["age"] == 1
    assert (point["rate"], point["messages_per_request"]) == (4, 4)
    assert (point["mean"], point["p50"]) == pytest.approx((0.1, 0.1))


def test_a_dispatcher_that_restarted_or_joined_is_left_out():
    history = History()
    history.add(0, "sq", {"a": totals([90, 0, 0, 0], 9), "b": totals([0, 0, 0, 0], 0)})
    later = {"a": totals([1, 0, 0, 0], 1), "b": totals([2, 0, 0, 0], 0.1), "c": totals([7] * 4, 7)}
    history.add(1, "sq", later)
    (point,) = history.points(now=1)
    assert (point["rate"], point["mean"]) == (2, 0.05)


def test_a_time_in_which_nobody_looked_makes_no_point():
    history = History()
    history.add(0, "sq", {"a": totals([0, 0, 0, 0], 0)})
    history.add(60, "sq", {"a": totals([9, 0, 0, 0], 1)})
    assert history.points(now=60) == []
