"""A plan's verdict says of each policy only what holds for it."""

import pytest

from jiq_lab.compare.answer import Answer
from jiq_lab.compare.basis import Basis
from jiq_lab.compare.plan import CasePlan, Need, Plan


def verdict(ours, theirs, *, varies=False):
    """Both policies are sure to do with ten workers, and did with these numbers in some run."""
    needs = [
        Need("jiq-borrow", 10, ours, saving=0.0, most_saving=1 - ours / theirs),
        Need("least-conn", 10, theirs),
    ]
    cases = [CasePlan("", True, {"jiq-borrow": count}) for count in (10, ours if varies else 10)]
    plan = Plan(1.0, True, 0.5, 8.0, 1000, needs, cases, 2000, 8, None, 0, 0.0)
    return Answer(plan, Basis([], "", "", ""), None, None, None, []).conclusion()


@pytest.mark.parametrize(
    ("ours", "theirs", "rest"),
    [
        (10, 10, ". Against least-conn, jiq-borrow saves no worker."),
        (9, 9, ", and under some seeds with 9. Against least-conn, jiq-borrow saves no worker."),
        (
            9,
            10,
            ". In some runs, jiq-borrow met it with 9. "
            "Against least-conn, jiq-borrow saves 0% to 10%.",
        ),
    ],
)
def test_a_tie_names_those_that_reached_the_lower_count(ours, theirs, rest):
    tie = "jiq-borrow and least-conn meet a p99 of 1 s with 10 workers"
    assert verdict(ours, theirs) == tie + rest


def test_so_does_a_tie_that_depends_on_what_is_unknown():
    assert "least-conn need 9 to 10 workers." in verdict(9, 9, varies=True)
    expected = "least-conn need at most 10 workers. In some runs, jiq-borrow met it with 9."
    assert expected in verdict(9, 10, varies=True)
