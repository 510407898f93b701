import math
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jiq_common.errors import UsageError
from jiq_common.workload.pools import POOL_SHAPES, JobClass, PoolGraph, RegularPool
from jiq_lab.theory.balanced_fairness import MAX_LINKED_WORKERS, solve_graph
from jiq_lab.theory.regular_pools import solve_regular


def graph(speeds, *classes):
    return PoolGraph(
        tuple(f"w{k}" for k in range(len(speeds))),
        tuple(speeds),
        tuple(JobClass(f"c{i}", *job_class) for i, job_class in enumerate(classes)),
    )


def test_the_three_server_example():
    solution = solve_graph(graph([1, 1, 1], ((0, 2), 1.2), ((1, 2), 0.9)))
    assert solution.mean == pytest.approx(1.5800866, abs=5e-8)
    assert sum(solution.idle) == pytest.approx(3 - 2.1)


@pytest.mark.parametrize(
    ("degree", "means"),
    [
        (10, {"line": 0.7378310377, "ring": 0.4651327857, "global": 0.3117117013}),
        (2, {"line": 2.6572575061, "ring": 2.5643710706, "global": 1.7651033097}),
    ],
)
def test_the_authors_published_values(degree, means):
    found = {shape: solve_regular(RegularPool(shape, 100, degree), 0.9).mean for shape in means}
    assert found == pytest.approx(means, abs=5e-11)


@pytest.mark.parametrize("shape", POOL_SHAPES)
@pytest.mark.parametrize(("workers", "degree"), [(1, 1), (5, 1), (6, 6), (7, 2), (12, 4), (9, 8)])
def test_polynomial_forms_match_the_general_recursion(shape, workers, degree):
    pool = RegularPool(shape, workers, degree)
    quick, general = solve_regular(pool, 0.85), solve_graph(pool.at_load(0.85))
    assert quick.mean == pytest.approx(general.mean, rel=1e-10)
    assert quick.idle == pytest.approx(general.idle, rel=1e-10)
    by_class = quick.class_means or [quick.mean] * pool.class_count
    assert by_class == pytest.approx(general.class_means, rel=1e-10)


def test_a_long_line_does_not_underflow():
    line = solve_regular(RegularPool("line", 1000, 2), 0.99)
    assert np.mean(line.class_means) == pytest.approx(line.mean, rel=1e-8)
    assert np.mean(line.idle) == pytest.approx(0.01, rel=1e-8)


def solve_chain(pool, longest):
    """The scheduler's own Markov chain: each worker serves its oldest compatible job.

    A state lists the jobs' classes in order of arrival. Arrivals beyond `longest` are dropped.
    """
    kinds = range(len(pool.classes))
    states = [state for n in range(longest + 1) for state in product(kinds, repeat=n)]
    number = {state: i for i, state in enumerate(states)}
    moves, idle = [], []
    for state in states:
        free = set(range(len(pool.speeds)))
        for place, kind in enumerate(state):
            if serving := free & set(pool.classes[kind].workers):
                after = number[state[:place] + state[place + 1 :]]
                moves.append((sum(pool.speeds[k] for k in serving), after, number[state]))
                free -= serving
        if len(state) < longest:
            moves += [(pool.classes[k].rate, number[(*state, k)], number[state]) for k in kinds]
        idle.append([k in free for k in range(len(pool.speeds))])
    rates, targets, sources = zip(*moves, strict=True)
    flow = sparse.csc_array((rates, (targets, sources)))
    flow = (flow - sparse.diags_array(flow.sum(axis=0))).tocsc()
    weights = np.append(1, spsolve(flow[1:, 1:], -flow[1:, [0]].toarray().ravel()))
    weights /= weights.sum()
    jobs = weights @ [[state.count(kind) for kind in kinds] for state in states]
    return jobs / [job_class.rate for job_class in pool.classes], weights @ idle


@pytest.mark.parametrize(
    ("pool", "longest"),
    [
        (graph([1, 1, 1], ((0, 2), 0.4), ((1, 2), 0.3)), 11),
        (graph([0.5, 2, 1, 1], ((0,), 0.1), ((0, 1, 2), 0.7)), 11),
        (graph([1, 2, 3], ((0, 1), 0.15), ((1, 2), 0.25), ((0, 2), 0.2)), 7),
    ],
)
def test_the_recursion_matches_a_directly_solved_markov_chain(pool, longest):
    class_means, idle = solve_chain(pool, longest)
    solution = solve_graph(pool)
    assert solution.class_means == pytest.approx(class_means, rel=3e-5)
    assert solution.idle == pytest.approx(idle, rel=3e-5)


def test_independent_parts_and_like_workers_do_not_count_toward_the_limit():
    pairs = [((2 * k, 2 * k + 1), 1.0) for k in range(100)]
    solution = solve_graph(graph([1] * 300, *pairs, (tuple(range(200, 299)), 98.5)))
    assert solution.class_means == pytest.approx([1] * 100 + [2])
    assert solution.idle == pytest.approx([0.5] * 200 + [0.5 / 99] * 99 + [1])


def test_too_large_a_graph_is_refused():
    with pytest.raises(UsageError, match=f"at most {MAX_LINKED_WORKERS}"):
        solve_graph(RegularPool("ring", MAX_LINKED_WORKERS + 1, 2).at_load(0.5))


@pytest.mark.parametrize("rate", [1.7, math.nextafter(1.3, 0)])
def test_an_unstable_graph_names_the_overloaded_workers(rate):
    pool = graph([1, 1, 1, 9], ((1, 2), rate), ((2,), 0.7), ((0, 1, 3), 1))
    with pytest.raises(UsageError, match=r"workers 'w1', 'w2' are overloaded.*'c0', 'c1', which"):
        solve_graph(pool)
