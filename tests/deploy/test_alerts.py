"""Each alert, through promtool: a healthy cluster fires none, and each fault fires its own."""

import subprocess

import yaml

from deploy.prometheus.make_alerts import FILE, alerts
from tests.support.programs import ROOT, need_program

DIRECTORY = ROOT / "deploy" / "prometheus"
DISPATCHER = 'job="jiq-dispatcher", instance="d"'


def steady(value):
    return f"{value}x20"


def per_minute(step):
    return f"0+{step}x20"


def once(step):
    return f"0x14 {step}x5"


# Each series as it is in a healthy cluster, with its share of harmless noise.
HEALTHY = {
    "up": steady(1),
    'up{process="second"}': steady(1),
    'up{process="extra in a rolling update"}': "_x12 1x2 stale",
    'up{job="jiq-router"}': steady(1),
    "process_start_time_seconds": "1x10 2x9",
    "process_open_fds": steady(500),
    "process_max_fds": steady(1024),
    "jiq_ready": steady(1),
    "jiq_router_dispatcher_ready": steady(1),
    "jiq_majority": steady(1),
    "jiq_peers_disagreeing": "0x17 1x2",
    "jiq_peers_silent": "0x17 1x2",
    "jiq_workers_crash_looping": steady(0),
    'jiq_policy_info{policy="sq"}': steady(1),
    'jiq_policy_info{policy="jsq"}': "1x3 stale",
    'jiq_pool_workers{pool="gpu"}': steady(2),
    'jiq_pool_workers{pool="scaled to zero"}': steady(0),
    'jiq_pool_rejected_requests_total{pool="gpu"}': per_minute(1),
    "jiq_access_log_dropped_lines_total": steady(9),
    "jiq_route_requests_total": per_minute(6000),
    "jiq_route_errors_total": per_minute(6),
    'jiq_rejected_requests_total{reason="policy_failed"}': steady(1),
    'jiq_rejected_requests_total{reason="token_budget"}': once(5),
    'jiq_rejected_requests_total{reason="over_share"}': once(5),
    "jiq_request_wait_seconds_sum": per_minute(60),
    "jiq_request_duration_seconds_sum": per_minute(600),
    "jiq_ejections_total": once(1),
    'jiq_workers{health="ok"}': steady(7),
    'jiq_workers{health="unavailable"}': steady(1),
    "jiq_worker_jobs": steady(9),
    "jiq_worker_slots": steady(8),
    "jiq_agent_links": steady(4),
    "jiq_agent_lost_tokens_total": once(40),
    "jiq_agent_strangers_total": once(1),
    "jiq_retries_denied_total": steady(3),
    'jiq_failed_attempts_total{reason="timed_out"}': once(1),
    'jiq_failed_attempts_total{reason="refused"}': per_minute(10),
    'jiq_reloads_total{result="ok"}': once(1),
    'jiq_reloads_total{result="failed"}': steady(1),
    'jiq_rejected_requests_total{reason="queue_full"}': once(5),
    'jiq_refused_requests_total{reason="malformed"}': per_minute(5),
    'jiq_refused_requests_total{reason="too_many_connections"}': steady(0),
    'jiq_router_rejected_flows_total{reason="too-many-connections"}': steady(0),
    'jiq_control_link_errors_total{reason="refused"}': once(1),
}

FAULTS = [
    ("", "up", "1x19 0"),
    ("JiqProcessDown", "up", steady(0)),
    ("JiqProcessGone", 'up{process="second"}', "1x16 stale"),
    ("JiqProcessGone", 'up{job="jiq-router"}', "1x16 stale"),
    ("", 'up{process="second"}', "1x2 stale"),  # scaled down a while ago
    ("JiqNoDispatcher", "jiq_ready", "1x5 stale"),
    ("JiqNoDispatcher JiqDispatcherNotReady", "jiq_ready", steady(0)),
    ("JiqRouterCannotReachDispatcher", "jiq_router_dispatcher_ready", steady(0)),
    ("JiqProcessRestarting", "process_start_time_seconds", per_minute(60)),
    ("JiqErrors", "jiq_route_errors_total", per_minute(200)),
    ("JiqNoMajority", "jiq_majority", steady(0)),
    ("JiqNoWorker", 'jiq_pool_workers{pool="gpu"}', steady(0)),
    ("JiqCrashLoop", "jiq_workers_crash_looping", once(1)),
    ("JiqPoliciesDiffer", 'jiq_policy_info{policy="jsq"}', steady(1)),
    ("JiqBackendsDiffer", "jiq_peers_disagreeing", steady(1)),
    ("JiqPeersSilent", "jiq_peers_silent", steady(1)),
    ("JiqLogLinesDropped", "jiq_access_log_dropped_lines_total", once(1)),
    ("JiqPolicyFailed", 'jiq_rejected_requests_total{reason="policy_failed"}', per_minute(1)),
    ("JiqTenantOverBudget", 'jiq_rejected_requests_total{reason="token_budget"}', per_minute(1)),
    ("JiqTenantOverShare", 'jiq_rejected_requests_total{reason="over_share"}', per_minute(1)),
    ("JiqWorkersEjected", "jiq_ejections_total", per_minute(1)),
    ("JiqWorkersOutOfService", 'jiq_workers{health="unavailable"}', steady(3)),
    ("JiqControlLinksDown", "jiq_agent_links", steady(0)),
    ("JiqTokensLost", "jiq_agent_lost_tokens_total", per_minute(30)),
    ("JiqRetryBudgetSpent", "jiq_retries_denied_total", per_minute(1)),
    ("JiqBackendTimeouts", 'jiq_failed_attempts_total{reason="timed_out"}', per_minute(1)),
    ("JiqReloadFailed", 'jiq_reloads_total{result="failed"}', once(1)),
    ("JiqShedding", 'jiq_rejected_requests_total{reason="queue_full"}', per_minute(1)),
    ("JiqSaturated", "jiq_worker_jobs", steady(17)),
    ("", "jiq_worker_slots", steady(0)),  # static backends have no slots
    ("JiqLongWaits", "jiq_request_wait_seconds_sum", per_minute(400)),
    (
        "JiqTooManyConnections",
        'jiq_refused_requests_total{reason="too_many_connections"}',
        per_minute(100),
    ),
    (
        "JiqTooManyConnections",
        'jiq_router_rejected_flows_total{reason="too-many-connections"}',
        per_minute(1),
    ),
    ("JiqFileDescriptorsLow", "process_open_fds", steady(900)),
    ("JiqControlLinksRefused", 'jiq_control_link_errors_total{reason="refused"}', per_minute(1)),
    ("JiqStrangersAtWorkers", "jiq_agent_strangers_total", per_minute(1)),
    ("JiqMalformedRequests", 'jiq_refused_requests_total{reason="malformed"}', per_minute(100)),
]


def promtool(*arguments):
    done = subprocess.run([need_program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def with_target(name):
    if "job=" in name:
        return name
    return name.replace("}", f", {DISPATCHER}}}") if "{" in name else f"{name}{{{DISPATCHER}}}"


def case(expected, faulty, values):
    assert faulty in HEALTHY
    series = [
        {"series": with_target(name), "values": each}
        for name, each in (HEALTHY | {faulty: values}).items()
    ]
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "20m",
        "exp_samples": [{"labels": f'{{alertname="{a}"}}', "value": 1} for a in expected.split()],
    }
    return {"name": faulty, "interval": "1m", "input_series": series, "promql_expr_test": [firing]}


def test_the_configuration_and_its_rules_are_valid():
    promtool("check", "config", "--lint-fatal", DIRECTORY / "prometheus.yml")


def test_the_rules_are_made_from_the_status_pages_definitions():
    assert FILE.read_text() == alerts(), "run: python deploy/prometheus/make_alerts.py"


def test_each_fault_fires_its_own_alert_and_no_other(tmp_path):
    tests = {"rule_files": [str(DIRECTORY / "alerts.yml")], "tests": [case(*f) for f in FAULTS]}
    (tmp_path / "tests.yml").write_text(yaml.safe_dump(tests))
    promtool("test", "rules", tmp_path / "tests.yml")


def test_every_alert_is_tested_and_says_what_to_do():
    groups = yaml.safe_load((DIRECTORY / "alerts.yml").read_text())["groups"]
    notes = {rule["alert"]: rule["annotations"] for group in groups for rule in group["rules"]}
    assert set(notes) == {name for firing, _, _ in FAULTS for name in firing.split()}
    assert [
        name for name, its in notes.items() if not (its["summary"] and its["description"])
    ] == []
