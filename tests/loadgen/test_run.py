"""Real Locust processes against servers that record what they get."""

import json
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from jiq_common.net.addresses import Address, parse_address
from jiq_common.workload.arrivals import parse_batch
from jiq_common.workload.jobs import SyntheticWorkload
from jiq_common.workload.service import parse_service
from jiq_loadgen.run import join_load, run_load
from jiq_loadgen.schedule import plan_requests
from jiq_loadgen.settings import LoadSettings
from tests.support.recording_server import OK, recording_server


def load(*servers, rate=100, duration=1, batch=1, **settings):
    jobs = SyntheticWorkload(parse_service("exp:1s"), rate, batch=parse_batch(batch))
    return LoadSettings(tuple(server.url for server in servers), jobs, duration, **settings)


def planned_work(settings):
    return sorted(round(each.work, 6) for each in plan_requests(settings))


def test_the_callers_process_is_never_patched():
    check = "import sys, jiq_loadgen.run; print({'gevent', 'locust', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"


def test_every_request_is_sent_though_none_has_been_answered():
    def answer(seen):
        everyone_came.wait(60)
        return OK if seen.work < 2 else b"HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n"

    progress = []
    with recording_server(answer) as first, recording_server(answer) as second:
        settings = load(first, second, warmup=0.5, headers=(("X-Model", "large"),))
        planned = list(plan_requests(settings))
        everyone_came = threading.Barrier(len(planned))
        result = run_load(settings, progress.append)

    for index, server in enumerate((first, second)):
        expected = [round(each.work, 6) for each in planned if each.target == index]
        assert sorted(seen.work for seen in server.seen) == sorted(expected)
        assert {seen.headers["X-Model"] for seen in server.seen} == {"large"}
    records, summary = result.records, result.summary
    assert records["scheduled"].tolist() == [each.scheduled for each in planned]
    assert (records["scheduled"] + records["latency"]).min() > planned[-1].scheduled - 0.01
    measured = [each for each in planned if each.scheduled >= 0.5]
    assert summary.requests == len(measured) < len(planned)
    assert summary.error_kinds == {"status 503": sum(each.work >= 2 for each in measured)}
    assert progress[0].elapsed < 0
    assert progress[-1].completed == len(planned)


def test_a_stalled_generator_says_so_and_counts_the_stall_in_its_response_times():
    stop = threading.Event()

    def steer(progress):
        if progress.completed and not stalled_at:
            stalled_at.append(progress.elapsed)
            [child] = [each for each in psutil.Process().children() if each not in others]
            child.suspend()
            time.sleep(1)
            child.resume()
        elif stalled_at and progress.elapsed > stalled_at[0] + 2:
            stop.set()

    stalled_at, others = [], psutil.Process().children()
    with recording_server() as server:
        result = run_load(load(server, duration=100), steer, stop)
    assert result.interrupted
    assert result.summary.fell_behind
    assert "the generator fell behind" in result.summary.warnings[0]
    assert result.summary.max > 0.8
    assert (result.records["latency"] >= result.records["lag"]).all()
    assert psutil.Process().children() == others


def test_a_batch_fails_with_any_of_its_tasks_or_by_the_timeout():
    over = threading.Event()

    def answer(seen):
        count = next(numbers)
        if count == 0:
            over.wait(60)
        statuses = [200, 502 if count == 1 else 200, 200]
        body = b"ok" if count == 2 else json.dumps([{"status": s} for s in statuses]).encode()
        return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)

    numbers = iter(range(1000))
    with recording_server(answer) as server:
        summary = run_load(load(server, rate=90, batch=3, timeout=3)).summary
        over.set()
    assert {(seen.method, len(json.loads(seen.body))) for seen in server.seen} == {("POST", 3)}
    assert (summary.rate, summary.requests) == (30, len(server.seen))
    assert summary.error_kinds == {
        "no answer within --timeout": 1,
        "status 502 of a task": 1,
        "the answer is not a list of tasks' results": 1,
    }


def test_generators_of_one_host_open_no_port_at_which_others_could_join():
    listening = []

    def answer(_):
        for child in psutil.Process().children():
            if "jiq_loadgen.engine" in child.cmdline():
                listening.append([c for c in child.net_connections() if c.status == "LISTEN"])
        return OK

    with recording_server(answer) as server:
        settings = load(server, rate=10, generators=2)
        run_load(settings)
    assert len(server.seen) == len(planned_work(settings))
    assert listening and not any(listening)


def test_generators_share_one_poisson_stream():
    """Two Locust workers send each job of the one stream once, at its time, half of them each."""
    senders, looking, deadline = {}, threading.Lock(), time.monotonic() + 90

    def answer(seen):
        with looking:  # A look is slow, and a slow answer opens more connections to look for.
            # The kernel's list of sockets may skip one while others come and go.
            while seen.client_port not in senders and time.monotonic() < deadline:
                for child in psutil.Process().children():
                    ports = [each.laddr.port for each in child.net_connections()]
                    senders.update(dict.fromkeys(ports, child.pid))
        return OK

    with recording_server(answer) as server, ThreadPoolExecutor() as threads:

        def join(note):
            master = parse_address(note.split()[-1])
            joined.extend(threads.submit(join_load, master) for _ in range(2))

        joined = []
        settings = load(
            server, duration=3, generators=2, master=Address("127.0.0.1", 0), connection_rate=0
        )
        result = run_load(settings, on_note=join)
        assert [each.result() for each in joined] == [None, None]

    assert sorted(seen.work for seen in server.seen) == planned_work(settings)
    assert result.records["index"].tolist() == list(range(len(server.seen)))
    scheduled = {round(each.work, 6): each.scheduled for each in plan_requests(settings)}
    starts = []
    for pid in {senders[seen.client_port] for seen in server.seen}:
        share = [seen for seen in server.seen if senders[seen.client_port] == pid]
        assert len(share) / len(server.seen) == pytest.approx(0.5, abs=0.1)
        starts.append(min(seen.time - scheduled[seen.work] for seen in share))
    assert starts[0] == pytest.approx(starts[1], abs=0.1)


def test_a_master_cannot_take_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken, recording_server() as server:
        settings = load(server, master=Address(*taken.getsockname()))
        with pytest.raises(ValueError, match="already in use; choose another with --master"):
            run_load(settings)


@pytest.mark.parametrize("generators", [1, 2])
def test_a_stop_in_an_overload_accounts_for_every_request_that_was_sent(generators):
    stop, over = threading.Event(), threading.Event()

    def answer(seen):
        if len(server.seen) >= 40:
            stop.set()
        if seen.work > 0.5:
            over.wait(60)
        return OK

    with recording_server(answer) as server:
        result = run_load(load(server, duration=100, generators=generators), stop=stop)
        over.set()
    summary, hung = result.summary, sum(seen.work > 0.5 for seen in server.seen)
    # On a starved machine, the stop may also cut off a request that the server has yet to read.
    assert summary.requests >= len(server.seen) and summary.errors >= hung > 0 == summary.lost
    assert summary.error_kinds == {"no answer by the stop": summary.errors}
    assert f"{summary.errors} requests still had no answer at the stop" in summary.warnings[-1]
