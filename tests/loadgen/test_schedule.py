import json
from collections import Counter
from itertools import islice

import pytest

from jiq_common.workload.arrivals import parse_batch
from jiq_common.workload.jobs import SyntheticWorkload, each_arrival
from jiq_common.workload.service import parse_service
from jiq_loadgen.schedule import plan_requests
from jiq_loadgen.settings import LoadSettings


def plan(urls=("http://a",), rate=100, duration=1, workload=None, **settings):
    jobs = SyntheticWorkload(parse_service("exp:50ms"), rate, **workload or {})
    return jobs, list(plan_requests(LoadSettings(urls, jobs, duration, **settings)))


def test_requests_are_the_simulators_jobs_up_to_the_cutoff():
    jobs, planned = plan(duration=2, warmup=1, seed=7)
    *within, beyond = islice(each_arrival(jobs, 7), len(planned) + 1)
    assert [(each.scheduled, each.work) for each in planned] == [(t, s[0]) for t, s, _ in within]
    assert planned[-1].scheduled <= 3 < beyond[0]


@pytest.mark.parametrize(("skew", "shares"), [(0, [1 / 3] * 3), (1, [6 / 11, 3 / 11, 2 / 11])])
def test_urls_get_their_shares(skew, shares):
    _, planned = plan(("http://a", "http://b", "http://c"), rate=10_000, skew=skew)
    counts = Counter(each.target for each in planned)
    assert [counts[i] / len(planned) for i in range(3)] == pytest.approx(shares, abs=0.015)
    assert all(b"Host: %c\r\n" % b"abc"[each.target] in each.message for each in planned)


def test_work_and_estimate_join_the_urls_own_query():
    jobs, planned = plan(("http://[::1]:81/a b?x=é#part",), workload={"estimate_error": 1})
    _, [size], [estimate] = next(each_arrival(jobs, 1))
    assert planned[0].message.decode() == (
        f"GET /a%20b?x=%C3%A9&work={size:.6f}&estimate={estimate:.6f} HTTP/1.1\r\n"
        "Host: [::1]:81\r\nUser-Agent: jiq-load\r\n\r\n"
    )


def test_a_real_app_gets_the_request_as_given():
    _, planned = plan(
        ("https://a/v1",), send_work=False, method="POST", body=b"hi", headers=(("host", "b"),)
    )
    assert planned[0].message == (
        b"POST /v1 HTTP/1.1\r\nUser-Agent: jiq-load\r\nhost: b\r\nContent-Length: 2\r\n\r\nhi"
    )


def test_a_batch_is_one_post_of_all_its_tasks():
    jobs, planned = plan(("http://a/batch",), workload={"batch": parse_batch(4)})
    head, body = planned[0].message.split(b"\r\n\r\n")
    _, sizes, _ = next(each_arrival(jobs, 1))
    assert head.startswith(b"POST /batch HTTP/1.1\r\n")
    assert json.loads(body) == [{"path": f"/?work={size:.6f}"} for size in sizes]
    assert len(sizes) == 4
