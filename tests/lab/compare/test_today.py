"""From logs alone to the fleet that wrote them, and from that to comparisons and plans."""

import json

import pytest

from jiq_lab.compare.servers import ServerKind
from jiq_lab.compare.today import find_today
from jiq_lab.runner.runner import Runner
from jiq_lab.traces.trace import TraceSettings, read_trace
from tests.lab.compare.fleet_logs import write_fleet_logs
from tests.lab.traces.log_samples import Request, log_of
from tests.support.command import jiq, jiq_json


def today_of(folder, supposed=None):
    return find_today(read_trace(TraceSettings(folder)), supposed, Runner(processes=1))


def steady(rng):
    return rng.gauss(0.2, 0.002)


@pytest.mark.parametrize(
    "fleet",
    [
        {"discipline": "fifo", "cores": 4, "policy": "round-robin"},
        {"discipline": "fifo", "cores": 1, "policy": "least-conn", "balancers": 3, "workers": 9},
        {"discipline": "fifo", "cores": 3, "policy": "least-conn", "size": steady},
        {"discipline": "fifo", "cores": 8, "policy": "random", "format": "haproxy"},
        {"discipline": "ps", "cores": 1, "policy": "least-conn", "format": "aws-alb"},
        {"discipline": "ps", "cores": 4, "policy": "round-robin", "size": steady},
        {"discipline": "ps", "cores": 1, "slowdown": 0.1, "policy": "least-conn", "size": steady},
    ],
)
def test_the_fleet_and_the_work_are_found(tmp_path, fleet):
    work = write_fleet_logs(tmp_path, **fleet)
    today, log = today_of(tmp_path)
    assert (today.workers, today.dispatchers) == (
        fleet.get("workers", 6),
        fleet.get("balancers", 2),
    )
    assert (today.discipline, today.cores) == (fleet["discipline"], fleet["cores"])
    assert (today.slowdown or 0) == pytest.approx(fleet.get("slowdown", 0), rel=0.15)
    assert today.policy == fleet["policy"]
    assert log.sizes.mean() == pytest.approx(work, rel=0.03)
    assert today.logged.mean > 1.05 * work
    assert today.reproduced


@pytest.mark.parametrize("size", [steady, lambda rng: rng.expovariate(5)])
def test_servers_that_were_never_full_are_not_credited_with_more_than_was_seen(tmp_path, size):
    work = write_fleet_logs(tmp_path, cores=32, load=0.15, size=size, count=2000)
    today, log = today_of(tmp_path)
    assert not today.shape_seen
    assert 5 <= today.cores <= 12
    assert log.sizes.mean() == pytest.approx(work, rel=0.01)
    assert "never shows a backend slowed" in "".join(today.warnings)
    told, _ = today_of(tmp_path, ServerKind(cores=32))
    assert (told.cores, told.warnings) == (32, [])


def test_whole_seconds_do_not_pass_for_evidence(tmp_path):
    write_fleet_logs(tmp_path, format="nginx ingress", count=2000)
    today, _ = today_of(tmp_path)
    assert not today.shape_seen
    assert today.simulated is None
    assert "too coarse" in "".join(today.warnings)


def test_backends_that_replace_each_other_are_counted_once(tmp_path):
    requests = [Request(i / 4, 0.1, backend=f"10.1.{i // 200}.{i % 4}:80") for i in range(600)]
    (tmp_path / "log").write_text(log_of("nginx", requests))
    assert today_of(tmp_path)[0].workers == 4


def test_backends_of_different_services_are_warned_of(tmp_path):
    requests = [Request(i, (0.05, 0.5)[i % 2], backend=f"10.1.0.{i % 4}:80") for i in range(400)]
    (tmp_path / "log").write_text(log_of("nginx", requests))
    assert "different services" in "".join(today_of(tmp_path)[0].warnings)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    write_fleet_logs(folder, count=2000, load=0.7)
    return ("--trace", folder, "--processes", 1, "--policy", "round-robin")


def test_compare_takes_the_fleet_from_the_logs_unless_told(logs, tmp_path):
    options = (*logs, "--seeds", 2, "--no-curves", "--output", tmp_path)
    found = jiq_json("compare", *options, "--workers", 12, "--cores", 2)
    assert [found["options"][name] for name in ("workers", "cores", "dispatchers")] == [12, 2, 2]
    assert (found["today"]["workers"], found["today"]["cores"]) == (6, 4)

    outcome = jiq("compare", *options, "--json")
    found = json.loads(outcome.stdout)
    assert "Model: each worker serves 4 requests at once at full speed" in outcome.stderr
    assert "warning" not in outcome.stderr
    for figure in ("mean", "p99"):
        assert found["results"][0][figure] == pytest.approx(found["today"]["logged"][figure], 0.2)
    report = (tmp_path / "report.html").read_text()
    assert "Today: 6 backends" in report
    assert jiq("compare", "--redraw", tmp_path / "result.json").status == 0
    assert (tmp_path / "report.html").read_text() == report


def test_a_plan_stands_beside_today(logs, tmp_path):
    outcome = jiq("plan", *logs, "--p99", "1.3s", "--seeds", 1, "--report", tmp_path)
    rows = [line.split()[:4] for line in outcome.stdout.splitlines()]
    assert ["today,", "as", "logged", "6"] in rows
    assert "Assumed: 3% more traffic" in outcome.stdout
    assert "Today's 6 had a p99 of" in outcome.stdout
    page = (tmp_path / "plan.html").read_text()
    assert "today, as logged" in page and "saving on least-conn" in page
    assert f"<title>Workers needed for {logs[1]}" in page


def test_headroom_adds_spare_workers_and_traffic(logs):
    def workers(*more):
        return jiq_json("plan", *logs, "--p99=1.3s", "--seeds=1", *more)["results"][0]["workers"]

    plain = workers()
    assert workers("--spare", 2) == plain + 2
    assert workers("--growth", 1) == workers("--speed-up", 2, "--growth", 0) >= 1.7 * plain


def test_a_count_that_missed_the_goal_today_is_not_proposed(logs):
    logged = today_of(logs[1])[0].logged.p99
    for seed in (1, 2, 3):
        options = ("--p99", 0.999 * logged, "--growth", 0, "--seeds", 1, "--seed", seed)
        assert jiq_json("plan", *logs, *options)["results"][0]["fewest"] > 6


def test_a_fleet_that_left_requests_unanswered_is_not_said_to_meet_the_goal(tmp_path):
    requests = [Request(i / 4, 0.1, backend=f"10.1.0.{i % 4}:80") for i in range(270)]
    requests += [Request(i * 2, 60, status=504) for i in range(30)]
    (tmp_path / "log").write_text(log_of("nginx", requests))
    options = ("--p99", "1s", "--seeds", 1, "--policy", "least-conn", "--processes", 1)
    conclusion = jiq_json("plan", "--trace", tmp_path, *options)["conclusion"]
    assert "left 10.0% of the requests unanswered" in conclusion
    assert "meets the goal" not in conclusion


def test_the_log_of_one_balancer_in_two_is_not_trusted_in_silence(tmp_path):
    write_fleet_logs(tmp_path, count=1000)
    assert "only balancer" in "".join(today_of(tmp_path / "lb0.log")[0].warnings)


def test_whoever_runs_one_balancer_can_say_so(tmp_path):
    write_fleet_logs(tmp_path, balancers=1, count=300)
    options = ("--p99", "2s", "--seeds", 1, "--policy", "least-conn", "--processes", 1)
    plan = jiq_json("plan", "--trace", tmp_path, "--dispatchers", 1, *options)
    assert "only balancer" not in plan["conclusion"]


def test_a_backend_that_joined_late_is_not_taken_for_another_service(tmp_path):
    requests = [
        Request(i / 4, 0.1, backend=f"10.1.0.{i % (3 if i < 560 else 4)}:80") for i in range(600)
    ]
    (tmp_path / "log").write_text(log_of("nginx", requests))
    assert "services" not in "".join(today_of(tmp_path)[0].warnings)


@pytest.mark.parametrize(
    ("backend", "warning"),
    [
        (lambda i: 0, "names one backend"),
        (lambda i: 0 if i % 5 else 1 + i % 3, "got 80% of"),
        (lambda i: i % 2 if i % 15 else 2 + i % 2, "got 140 requests and another 10"),
    ],
)
def test_backends_that_may_be_no_even_fleet_are_warned_of(tmp_path, backend, warning):
    requests = [Request(i / 4, 0.1, backend=f"10.1.0.{backend(i)}:80") for i in range(300)]
    (tmp_path / "log").write_text(log_of("nginx", requests))
    assert warning in "".join(today_of(tmp_path)[0].warnings)
