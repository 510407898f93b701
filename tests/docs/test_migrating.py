"""The configurations of docs/guides/migrating.md, as they stand but for their addresses."""

import http.client
import json
import re
import socket
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from benchmarks.support.peers import serving
from jiq_cli.cluster.ports import Ports
from jiq_common.net.secret import create_secret
from tests.docs.test_pages import blocks
from tests.support.cluster import fetch, wait_until
from tests.support.command import jiq
from tests.support.programs import ROOT, need_program
from tests.support.wire import certificate

PAGE = ROOT / "docs" / "guides" / "migrating.md"
NGINX_ALONE, NGINX_IN_FRONT = blocks(PAGE, "nginx")
JIQ_ALONE, JIQ_BEHIND = blocks(PAGE, "toml")
CLIENT = "127.0.0.9"  # not the proxies' address
LIMIT = 2 << 20


class Hosts(ExitStack):
    """Each address on the page stands for a port on loopback."""

    def __init__(self, directory):
        super().__init__()
        self.directory, self._running, self._ports = directory, {}, {}
        self._free = self.enter_context(closing(Ports()))
        for site in ("shop", "blog"):
            pem = certificate(directory / f"{site}.pem", site, key="rsa", dns=f"{site}.example")
            (directory / f"{site}.key").write_bytes(pem.read_bytes())
        create_secret(directory / "secret")

    def port(self, address):
        if address not in self._ports:
            self._ports[address] = self._free.reserve()
        return self._ports[address]

    def _localize(self, text, host):
        def local(match):
            owner = match[1] if match[1].startswith("10.") else host
            return f"127.0.0.1:{self.port(f'{owner}:{match[2]}')}"

        text = re.sub(r"(\d+\.\d+\.\d+\.\d+):(\d+)", local, text)
        return text.replace("10.0.2.0/24", "127.0.0.1/32")

    def _start(self, address, *command):
        self._running[address] = running = self.enter_context(ExitStack())
        running.enter_context(serving(command, self.port(address)))

    def stop(self, address):
        self._running.pop(address).close()

    def flask(self, address, proxies):
        app = f"tests.docs.flask_app:behind({proxies}, {address!r})"
        options = [f"--bind=127.0.0.1:{self.port(address)}", f"--chdir={ROOT}"]
        self._start(address, sys.executable, "-m", "gunicorn", "--no-control-socket", *options, app)

    def nginx(self, text):
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{kind}_temp_path {kind}; " for kind in kinds)
        config = self.directory / "nginx.conf"
        config.write_text(
            "daemon off; master_process off; pid nginx.pid; error_log error.log; events {}\n"
            f"http {{ access_log off; {paths}\n{self._localize(text, 'front')}}}"
        )
        options = ["-p", self.directory, "-e", "stderr", "-c", config]
        self._start("front:443", need_program("nginx"), *options)

    def dispatcher(self, text, host="front", port=443):
        config = self.directory / f"{host}.toml"
        config.write_text(self._localize(text, host))
        checked = jiq("check", config)
        assert checked.status == 0, checked
        command = [sys.executable, "-m", "jiq_cli", "dispatcher", "--config", config]
        self._start(f"{host}:{port}", *command)

    def is_ready(self, host):
        with suppress(OSError):
            return fetch(f"http://127.0.0.1:{self.port(f'{host}:9090')}/readyz").status == 200

    def ask(self, method="GET", path="/seen", body=None, headers=(), site="shop"):
        """The status, and what the app saw or else the body. Only the site's certificate passes."""
        host, front = f"{site}.example", ("127.0.0.1", self.port("front:443"))
        tls = ssl.create_default_context(cafile=self.directory / f"{site}.pem")
        with closing(http.client.HTTPConnection(host)) as connection:
            plain = socket.create_connection(front, source_address=(CLIENT, 0))
            connection.sock = tls.wrap_socket(plain, server_hostname=host)
            connection.request(method, path, body, dict(headers))
            response = connection.getresponse()
            is_json = response.getheader("Content-Type") == "application/json"
            return response.status, json.load(response) if is_json else response.read()

    def servers(self):
        answers = [self.ask() for _ in range(6)]
        return {seen["server"] if status == 200 else status for status, seen in answers}


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Hosts(tmp_path) as hosts:
        yield hosts


def assert_the_app_sees_the_client(hosts):
    claims = {"X-Real-IP": "192.0.2.1", "X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "ftp"}
    status, seen = hosts.ask(path="/seen?a=1", headers=claims)
    assert status == 200, seen
    assert seen["url"] == "https://shop.example/seen?a=1"
    assert seen["client"] == seen["real_ip"] == CLIENT
    _, seen = hosts.ask("POST", body=iter([bytes(LIMIT // 2)] * 2))  # in chunks
    assert seen["length"] == seen["received"] == LIMIT
    assert hosts.ask("POST", headers={"Content-Length": LIMIT + 1})[0] == 413
    wait_until(lambda: hosts.servers() == {"10.0.0.1:8000", "10.0.0.2:8000"})


@pytest.mark.parametrize("proxy", ["nginx", "jiq"])
def test_a_dispatcher_does_what_nginx_did(hosts, proxy):
    for number in (1, 2, 3, 4, 5):
        hosts.flask(f"10.0.0.{number}:8000", proxies=1)
    if proxy == "nginx":
        hosts.nginx(NGINX_ALONE)
    else:
        hosts.dispatcher(JIQ_ALONE)
    assert_the_app_sees_the_client(hosts)
    for site, server in [("shop", "10.0.0.4:8000"), ("blog", "10.0.0.5:8000")]:
        _, seen = hosts.ask(path="/api/seen", site=site)
        assert (seen["server"], seen["real_ip"]) == (server, CLIENT)
    hosts.stop("10.0.0.1:8000")
    assert hosts.servers() == {"10.0.0.2:8000"}
    hosts.stop("10.0.0.2:8000")
    assert hosts.ask("POST", body=b"order")[1]["server"] == "10.0.0.3:8000"
    assert hosts.servers() == {"10.0.0.3:8000"}
    wait_until(lambda: "GET /seen?a=1" in (hosts.directory / "access.log").read_text())


def test_dispatchers_restart_behind_nginx_with_no_error(hosts):
    def start(host):
        hosts.dispatcher(JIQ_BEHIND, host, 8080)
        wait_until(lambda: hosts.is_ready(host))

    def keep_asking(method, body):
        while not restarted.wait(0.02):
            statuses.append(hosts.ask(method, body=body)[0])

    def let_requests_pass():
        enough = len(statuses) + 12
        wait_until(lambda: len(statuses) >= enough)

    dispatchers, restarted, statuses = ["10.0.1.1", "10.0.1.2"], threading.Event(), []
    for number in (1, 2):
        hosts.flask(f"10.0.0.{number}:8000", proxies=2)
    # On a slow machine, nginx would forget a refusal before the next restart, and hide a mistake.
    hosts.nginx(NGINX_IN_FRONT.replace(":8080", ":8080 fail_timeout=1h"))
    for host in dispatchers:
        start(host)
    assert_the_app_sees_the_client(hosts)
    (hosts.directory / "www" / "static").mkdir(parents=True)
    (hosts.directory / "www" / "static" / "a.txt").write_text("a file")
    assert hosts.ask(path="/static/a.txt") == (200, b"a file")

    with ThreadPoolExecutor() as pool:
        clients = [pool.submit(keep_asking, *how) for how in [("GET", None), ("POST", b"order")]]
        try:
            for host in dispatchers:
                let_requests_pass()
                hosts.stop(f"{host}:8080")
                let_requests_pass()
                start(host)
            let_requests_pass()
        finally:
            restarted.set()
    assert [client.exception() for client in clients] == [None, None]
    assert set(statuses) == {200}, (hosts.directory / "error.log").read_text()[-2000:]
