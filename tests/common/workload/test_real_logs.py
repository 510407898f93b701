"""Logs that the real programs wrote, read as they are."""

import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.support.peers import free_port, serving
from jiq_common.workload.trace import TraceSettings, load_trace
from tests.support.cluster import LocalCluster, wait_until
from tests.support.command import jiq_json
from tests.support.programs import need_program

WORK = [0.02, 0.3] * 8
COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent"'
)
NGINX_FORMATS = {
    "plain": f"{COMBINED} $request_time $upstream_response_time $pipe",
    "keys": f'{COMBINED} rt=$request_time uct="$upstream_connect_time" '
    'uht="$upstream_header_time" urt="$upstream_response_time"',
    "total": f"{COMBINED} $request_time",
    "ingress": f"{COMBINED} $request_length $request_time [app-80] [] $upstream_addr "
    "$upstream_response_length $upstream_response_time $upstream_status $request_id",
    "json": '{"msec":"$msec","uri":"$uri","request_time":$request_time,'
    '"upstream_response_time":"$upstream_response_time"}',
}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """The same requests, logged by HAProxy, by nginx behind it and by jiq behind that."""
    folder = tmp_path_factory.mktemp("logs")
    nginx, haproxy = need_program("nginx"), need_program("haproxy")
    own_log = {"access_log": folder / "common.log"}
    with LocalCluster(workers=2, dispatchers=1, workers_per_process=2, **own_log) as cluster:
        behind, front = free_port(), free_port()
        formats = "".join(
            f"log_format f{name} '{text}'; access_log {name}.log f{name};\n"
            for name, text in NGINX_FORMATS.items()
        )
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid pid; events {{}} http {{ {formats}"
            + "".join(f"{kind}_temp_path {kind}; " for kind in kinds)
            + f"server {{ listen 127.0.0.1:{behind}; location / {{ proxy_http_version 1.1; "
            f"proxy_pass {cluster.dispatchers[0].url}; }} }} }}"
        )
        (folder / "haproxy.cfg").write_text(
            "listen web\n mode http\n option httplog\n log stdout local0\n timeout client 1m\n"
            f" timeout server 1m\n timeout connect 1m\n bind 127.0.0.1:{front}\n"
            f" server s 127.0.0.1:{behind}\n"
        )
        to_file = ["sh", "-c", 'exec "$0" -db -f "$1"/haproxy.cfg > "$1"/haproxy.log']
        with (
            serving([nginx, "-p", folder, "-e", "stderr", "-c", "nginx.conf"], behind),
            serving([*to_file, haproxy, folder], front) as proxy,
            ThreadPoolExecutor(2) as clients,
        ):
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            list(clients.map(lambda work: direct.open(f"{proxy.url}/?work={work}").read(), WORK))
            for log in folder.glob("*.log"):
                wait_until(lambda log=log: has_all(log))
    return folder


def has_all(log):
    return sum("work=" in line or "uri" in line for line in log.read_text().splitlines()) == len(
        WORK
    )


@pytest.mark.parametrize(
    ("name", "kind", "column"),
    [
        ("plain", "nginx log", "upstream_response_time"),
        ("keys", "nginx log", "urt"),
        ("total", "nginx log", "request_time"),
        ("ingress", "nginx log", "upstream_response_time"),
        ("json", "JSON Lines", "upstream_response_time"),
        ("haproxy", "HAProxy log", "Tr"),
        ("common", "jiq access log", "backend_time"),
    ],
)
def test_each_log_gives_the_backends_times(logs, name, kind, column):
    trace = load_trace(TraceSettings(logs / f"{name}.log"))
    summary = "\n".join(trace.summary)
    assert f"{kind}, {len(WORK)} requests" in summary
    assert f"sizes: {column!r}" in summary
    assert ("from end to start" in summary) == (name in NGINX_FORMATS)
    assert ("may include waiting" in summary) == (name == "total")
    # A busy machine can only make a request longer, and no backend outlasts its proxy.
    whole = load_trace(TraceSettings(logs / "haproxy.log", size_column="Ta"))
    assert sum(WORK) - 0.1 < trace.sizes.sum() < whole.sizes.sum() + 5


def test_nginxs_log_goes_through_compare_unedited(logs, tmp_path):
    result = jiq_json(
        *("compare", "--trace", logs / "plain.log", "--workers", 2, "--dispatchers", 2),
        *("--no-curves", "--processes", 1, "--output", tmp_path),
    )
    assert [each["jobs"] for each in result["results"]] == [len(WORK)] * 6
    assert all(each["mean"] > 0.15 for each in result["results"])
    assert "nginx log" in (tmp_path / "report.html").read_text()
