import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.core.timing import NEVER
from jiq_common.core.worker.disciplines import DISCIPLINES, make_processor
from jiq_common.core.worker.job import Job
from jiq_common.errors import UsageError
from jiq_common.options.shape import Shape


def ends(processor, *arrivals):
    """When each (time, size[, estimate]) ends."""
    ended = {}

    def run_until(time):
        while processor.deadline <= time and processor.deadline < NEVER:
            now = processor.deadline
            if job := processor.step():
                ended[job.context] = now

    for index, (time, size, *estimate) in enumerate(arrivals):
        run_until(time)
        job = Job(size, index)
        job.estimate = estimate[0] if estimate else size
        processor.add(time, job)
    run_until(NEVER)
    return [ended[index] for index in range(len(arrivals))]


@pytest.mark.parametrize(
    ("discipline", "expected"),
    [("fifo", [4, 6]), ("ps", [5, 6]), ("rr", [5, 6]), ("srpt", [4, 6]), ("spt", [6, 5])],
)
def test_a_short_job_meets_a_long_one_that_is_nearly_done(discipline, expected):
    processor = make_processor(discipline, quantum=0.001)
    assert ends(processor, (0, 4), (3, 2)) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("discipline", ["srpt", "spt"])
def test_the_guard_stops_a_liar_from_blocking_the_worker(discipline):
    arrivals = (0, 1000, 0), (5, 1)
    assert ends(make_processor(discipline), *arrivals)[1] == 1001
    assert ends(make_processor(discipline, guard=True), *arrivals)[1] < 10


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_a_removed_job_leaves_the_processor_to_the_other(discipline):
    processor = make_processor(discipline, quantum=0.1)
    leaver, stayer = Job(2), Job(3)
    processor.add(0, leaver)
    processor.add(0, stayer)
    processor.remove(0, leaver)
    assert processor.finish_due(2.99) == []
    assert processor.finish_due(3.01) == [stayer]


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(DISCIPLINES),
    st.booleans(),
    st.lists(st.tuples(*[st.floats(0, 10)] * 3), min_size=1, max_size=8).map(sorted),
)
def test_no_discipline_wastes_or_invents_work(discipline, guard, arrivals):
    drained = 0
    for time, size, _ in arrivals:
        drained = max(drained, time) + size / 2
    processor = make_processor(discipline, speed=2, quantum=0.3, guard=guard)
    assert max(ends(processor, *arrivals)) == pytest.approx(drained, abs=1e-6)


@pytest.mark.parametrize(
    ("discipline", "expected"),
    [
        ("fifo", [6, 4, 5]),
        ("ps", [6.5, 4.5, 2.5]),
        ("rr", [6.5, 4.5, 2.5]),
        ("srpt", [7, 4, 2]),
        ("spt", [7, 4, 2]),
    ],
)
def test_a_third_job_comes_to_two_busy_cores(discipline, expected):
    processor = make_processor(discipline, quantum=0.001, shape=Shape(cores=2))
    assert ends(processor, (0, 6), (0, 4), (1, 1)) == pytest.approx(expected, abs=0.005)


def test_a_batching_server_slows_by_its_slowdown_for_each_further_job():
    processor = make_processor("ps", shape=Shape(slowdown=0.25))
    assert ends(processor, (0, 1), (0, 2), (0, 3)) == pytest.approx([1.5, 2.75, 3.75])


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(DISCIPLINES),
    st.booleans(),
    st.lists(st.tuples(*[st.floats(0, 10)] * 3), min_size=1, max_size=4).map(sorted),
)
def test_jobs_with_a_core_each_do_not_delay_each_other(discipline, guard, arrivals):
    processor = make_processor(discipline, 2, 0.3, guard, Shape(cores=4))
    alone = [time + size / 2 for time, size, _ in arrivals]
    assert ends(processor, *arrivals) == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize(
    ("discipline", "shape", "complaint"),
    [
        ("ps", {"cores": 0}, "cores must be from 1"),
        ("ps", {"slowdown": 0.0}, "give --cores"),
        ("ps", {"slowdown": float("nan")}, "slowdown must be from"),
        ("ps", {"cores": 2, "slowdown": 0.1}, "give one of them"),
        ("fifo", {"slowdown": 0.1}, "choose --discipline ps"),
    ],
)
def test_a_shape_that_means_nothing_is_refused(discipline, shape, complaint):
    with pytest.raises(UsageError, match=complaint):
        make_processor(discipline, shape=Shape(**shape))


@pytest.mark.parametrize("leaver", range(4))
def test_fifo_keeps_its_order_whichever_job_leaves(leaver):
    processor, jobs = make_processor("fifo"), [Job(1) for _ in range(5)]
    for job in jobs[:4]:
        processor.add(0, job)
    processor.remove(0, jobs.pop(leaver))
    processor.remove(0, Job(1))  # one that it never had
    processor.add(0, jobs[-1])
    assert processor.finish_due(4) == jobs
    assert processor.deadline == NEVER
