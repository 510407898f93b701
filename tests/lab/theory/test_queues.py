import math

import numpy as np
import pytest
from scipy.integrate import quad

from jiq_common.workload.service import PAPER_SERVICES
from jiq_lab.theory.predict import NoClosedForm, TheorySettings, predict


def ask(policy, **settings):
    return predict(TheorySettings(policy=policy, **settings))


def mean_length(prediction):
    return np.dot(range(len(prediction.queue_lengths)), prediction.queue_lengths)


def test_mm1_in_seconds():
    answer = ask("random", load=0.5, service="exp:50ms", discipline="fifo", delay=0.001)
    assert (answer.model, answer.exact) == ("M/M/1 FIFO", True)
    assert answer.mean == pytest.approx(0.101)
    assert answer.p99 == pytest.approx(0.1 * math.log(100) + 0.001)
    assert answer.queue_lengths[:3] == [0.5, 0.25, 0.125]


@pytest.mark.parametrize(
    ("discipline", "means"), [("srpt", [1.425, 2.353, 3.552]), ("spt", [1.531, 2.659, 4.052])]
)
def test_size_based_disciplines_match_the_reference(discipline, means):
    found = [ask("random", load=load, discipline=discipline).mean for load in (0.5, 0.8, 0.9)]
    assert found == pytest.approx(means, abs=5e-4)


@pytest.mark.parametrize("discipline", ["fifo", "srpt", "spt"])
def test_equal_jobs_are_served_in_order_whatever_the_discipline(discipline):
    assert ask("random", load=0.8, service="det", discipline=discipline).mean == pytest.approx(3)


@pytest.mark.parametrize("service", ["bimodal-1", "weibull-2", "lognormal", "pareto:shape=1.5"])
def test_srpt_is_the_best_discipline(service):
    means = {d: ask("random", service=service, discipline=d).mean for d in ("srpt", "spt", "ps")}
    assert 1 < means["srpt"] < means["spt"] < means["ps"]


def test_fifo_has_no_mean_without_a_variance():
    answer = ask("random", service="pareto:shape=2", discipline="fifo")
    assert answer.mean == math.inf
    assert "no finite" in answer.notes[0]


@pytest.mark.parametrize("service", [*PAPER_SERVICES[:5], "bimodal-2"])
@pytest.mark.parametrize("policy", ["random", "jiq-random"])
def test_fifo_queue_lengths_obey_littles_law(policy, service):
    answer = ask(policy, load=0.6, service=service, discipline="fifo")
    assert sum(answer.queue_lengths) == pytest.approx(1)
    assert mean_length(answer) == pytest.approx(0.6 * answer.mean, rel=1e-5)


def test_central_queue_by_hand_and_by_littles_law():
    two = ask("central-queue", workers=2, load=0.5)
    assert (two.waiting_share, two.mean) == pytest.approx((1 / 3, 4 / 3))
    many = ask("central-queue", workers=2000, load=0.99)
    assert mean_length(many) == pytest.approx(2000 * 0.99 * many.mean)
    assert ask("central-queue", workers=1).p99 == pytest.approx(
        ask("random", discipline="fifo").p99
    )


def test_response_tails_integrate_to_the_means():
    from jiq_lab.theory import central_queue, supermarket

    for workers, load in [(2, 0.5), (10, 0.8), (3, 0.95)]:
        waiting = central_queue.waiting_share(workers, load)
        area = quad(
            lambda t, *a: central_queue.response_tail(*a, t), 0, 500, (workers, load, waiting)
        )
        assert area[0] == pytest.approx(ask("central-queue", workers=workers, load=load).mean)
    area = quad(lambda time: supermarket.fifo_response_tail(0.9, 2, time), 0, 100)
    assert area[0] == pytest.approx(ask("sq").mean)


def test_supermarket():
    answer = ask("sq", load=0.9)
    assert answer.mean == pytest.approx(2.614, abs=5e-4)
    assert sum(answer.queue_lengths[3:]) == pytest.approx(0.9**7)
    assert ask("sq:d=1", load=0.9).mean == pytest.approx(10)


@pytest.mark.parametrize(
    ("policy", "empty", "mean"), [("jiq-random", 0.200, 1.818), ("jiq-sq", 0.027, 1.443)]
)
def test_the_jiq_theorems_match_the_reference(policy, empty, mean):
    cluster = {"workers": 500, "dispatchers": 50}
    assert ask(policy, load=0.6, **cluster).empty_share == pytest.approx(empty, abs=5e-4)
    assert ask(policy, load=0.9, **cluster).mean == pytest.approx(mean, abs=5e-4)


@pytest.mark.parametrize("discipline", ["ps", "fifo"])
def test_jiq_random_cuts_queueing_by_one_plus_r(discipline):
    case = {"workers": 600, "dispatchers": 15, "service": "bimodal-2", "discipline": discipline}
    ratio = (ask("random", **case).mean - 1) / (ask("jiq-random", **case).mean - 1)
    assert ratio == pytest.approx(41)


def test_i_queues_that_are_all_but_never_empty():
    answer = ask("jiq-sq:d=4", workers=100_000, dispatchers=4, load=0.1, discipline="fifo")
    assert answer.mean == pytest.approx(1)
    assert answer.queue_lengths[:2] == pytest.approx([0.9, 0.1])


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("jiq-borrow", {}),
        ("jiq-sq:threshold=2", {}),
        ("jiq-sq", {"skew": 1}),
        ("jiq-sq", {"batch": 10}),
        ("sq", {"service": "bimodal-2", "discipline": "fifo"}),
        ("random", {"service": "det", "discipline": "rr"}),
        ("central-queue", {"service": "det"}),
        ("batch-fill", {"service": "det"}),
    ],
)
def test_without_a_closed_form_it_points_to_the_simulator(policy, settings):
    with pytest.raises(NoClosedForm, match="jiq simulate"):
        ask(policy, **settings)
