from random import Random

from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.messages import Load
from jiq_common.core.model.request import Request
from jiq_common.core.model.settings import DispatcherSettings
from jiq_common.core.model.worker import bare_hello

JOBS = {"a": 30, "b": 10, "c": 20}


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.permutations(range(9)), st.integers(0, 9))
def test_rounds_that_overlap_take_answers_in_any_order_and_the_rest_expire(order, answers):
    core = DispatcherCore("d", "jsq", DispatcherSettings(), Random(1))
    for name in JOBS:
        core.worker_joined(0.0, bare_hello(name, 1, "", []))
    core.outbox.clear()
    requests = [Request() for _ in range(3)]
    for request in requests:
        core.submit(0.0, request)

    unanswered = {request: set(JOBS) for request in requests}
    for link, probe in [core.outbox[place] for place in order[:answers]]:
        core.receive(0.0, link, Load(probe.round, JOBS[link], 0.0))
        request = requests[probe.round - 1]
        unanswered[request].remove(link)
        assert core.workers[link].jobs - JOBS[link] == (link == "b" and not unanswered[request])
        assert set(core.decided) == {each for each in requests if not unanswered[each]}
    assert all(request.attempt.worker.name == "b" for request in core.decided)

    core.decided.clear()
    core.wake(1.0)
    assert core.decided == [request for request in requests if unanswered[request]]
    assert core.probes.timeouts == len(core.decided)
