"""The compose file's own commands, each in its own network namespace, with a real Prometheus.

The tests share one cluster, and run in order. Grafana is not run: its queries are.
"""

import json
import math
import re
import subprocess
import time
from graphlib import TopologicalSorter
from urllib.parse import urlencode

import psutil
import pytest

from tests.support.cluster import fetch, wait_until
from tests.support.containers import Project, compose_config
from tests.support.namespaces import Network
from tests.support.programs import ROOT, need_program

PATIENCE = 90


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    need_program("wget")
    with Network(tmp_path_factory.mktemp("compose")) as network:
        project = Project(network, compose_config())
        del project.services["grafana"]
        start(project)
        yield project


def eventually(condition, what):
    """These conditions are costly to ask, so they are asked seldom."""
    wait_until(lambda: condition() or time.sleep(0.4), PATIENCE, what)


def start(project):
    needs = {name: service.get("depends_on", {}) for name, service in project.services.items()}
    order = TopologicalSorter(needs)
    order.prepare()
    while order.is_active():
        names = order.get_ready()
        started = {name: project.scale(name) for name in names}
        for container in started.pop("secrets", []):
            assert container.process.wait(PATIENCE) == 0, container.host.log()
        for name, containers in started.items():
            for container in containers:
                eventually(container.is_healthy, f"{name} to be healthy")
        order.done(*names)


def call(project, service, path, *request):
    [container] = project.containers[service]
    with container.host.entered():
        return fetch(container.url() + path, *request)


def status(project):
    return json.loads(call(project, "status", "/state").body)


def query(project, expression):
    answer = call(project, "prometheus", "/api/v1/query?" + urlencode({"query": expression}))
    assert answer.status == 200, (expression, answer.body)
    result = json.loads(answer.body)["data"]["result"]
    return [(each["metric"], float(each["value"][1])) for each in result]


def dispatcher_states(project):
    return [
        each.host.get_json(f"http://{each.host.ip}:9090/state")
        for each in project.containers["dispatcher"]
    ]


def wait_for_traffic(project, workers, policy):
    def served(state):
        names = {worker["name"] for worker in state["workers"]}
        return (len(names), state["policy"]) == (workers, policy) and state["requests"] > 20

    eventually(lambda: all(map(served, dispatcher_states(project))), f"traffic under {policy}")


def wait_for_scrapes(project, policy):
    growing = f'count(rate(jiq_request_duration_seconds_count{{policy="{policy}"}}[20s]) > 0)'
    expected = [({}, len(project.containers["dispatcher"]))]
    eventually(lambda: query(project, growing) == expected, growing)


def test_load_is_already_running_through_every_dispatcher(project):
    wait_for_traffic(project, 40, "jiq-borrow")
    assert call(project, "router", "/?work=0.001").status == 200
    stats = json.loads(call(project, "locust", "/stats/requests").body)
    assert stats["state"] == "running"


def test_nothing_runs_as_root_and_the_checkout_is_out_of_sight(project):
    for name in project.containers.keys() - {"secrets", "grafana"}:
        process = psutil.Process(project.containers[name][0].process.pid)
        assert 0 not in (*process.uids(), *process.gids()), name
    for absent in (f"import os; os.stat('{ROOT}/docs')", "import hypothesis"):
        command = project.image.command(["python", "-c", absent])
        assert b"NotFoundError" in subprocess.run(command, capture_output=True).stderr


def test_the_secrets_are_made_afresh_and_never_logged(project):
    directory = project.network.directory
    files = [*directory.glob("volumes/cluster-secret/*"), *directory.glob("volumes/admin-token/*")]
    secrets = {file.read_text().strip() for file in files}
    logs = "".join(log.read_text() for log in directory.glob("*.log"))
    assert len(secrets) == 2
    assert not any(secret in logs for secret in secrets)
    worker = project.containers["worker"][0].host
    with worker.entered():
        assert fetch(f"http://{worker.ip}:8000/?work=0").status == 403


def test_the_status_page_switches_the_policy(project):
    wait_for_scrapes(project, "jiq-borrow")
    assert b"<html" in call(project, "status", "/").body
    token = {"Authorization": f"Bearer {status(project)['switch_token']}"}
    assert call(project, "status", "/policy", "PUT", '{"policy": "sq"}', token).status == 200
    wait_for_traffic(project, 40, "sq")


def test_scaling_up_is_followed_by_name(project):
    project.scale("dispatcher", 5)
    project.scale("worker", 3)
    wait_for_traffic(project, 60, "sq")
    wait_for_scrapes(project, "sq")


def dashboard_queries():
    for file in (ROOT / "deploy" / "grafana" / "dashboards").iterdir():
        for panel in json.loads(file.read_text())["panels"]:
            for target in panel.get("targets", []):
                expression = target["expr"].replace("$__rate_interval", "20s")
                yield panel, target["legendFormat"], expression.replace("$__range", "900s")


def test_every_dashboard_query_has_an_answer(project):
    for panel, legend, expression in dashboard_queries():
        answers = query(project, expression)
        assert answers, expression
        for labels, value in answers:
            assert 0 <= value < math.inf, expression
            assert set(re.findall(r"{{(\w+)}}", legend)) <= set(labels)
        if panel["type"] == "bargauge":
            assert {labels["policy"] for labels, _ in answers} == {"jiq-borrow", "sq"}


def test_the_dashboards_count_each_worker_once(project):
    expected = {"Workers": 60, "Dispatchers": 5, "Power": 60 * 200, "Asleep": 0}

    def shown():
        return {
            panel["title"]: query(project, expression)[0][1]
            for panel, _, expression in dashboard_queries()
            if panel["title"] in expected
        }

    eventually(lambda: shown() == expected, expected)


def test_every_alert_watches_series_that_exist(project):
    groups = json.loads(call(project, "prometheus", "/api/v1/rules").body)["data"]["groups"]
    rules = " ".join(rule["query"] for group in groups for rule in group["rules"])
    selectors = set(re.findall(r"\b(?:up\b|(?:jiq|process)_\w+)(?:{[^}]*})?", rules))
    assert len(selectors) > 20
    # A status gets its series with its first response.
    selectors = {selector.replace('"5.."', '"2.."') for selector in selectors}
    assert [selector for selector in selectors if not query(project, selector)] == []


def test_scaling_down_leaves_the_rest_serving(project):
    project.scale("dispatcher", 3)
    project.scale("worker", 2)
    eventually(lambda: len(status(project)["dispatchers"]) == 3, "the status page to follow")
    assert {call(project, "router", "/?work=0").status for _ in range(20)} == {200}
