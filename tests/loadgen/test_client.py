"""The client works on plain sockets too, so these need no Locust."""

import select
import ssl
import subprocess
from collections import Counter
from contextlib import closing

import pytest
from httptools import HttpParserError

from jiq_loadgen.engine import client
from jiq_loadgen.engine.client import Pool, Response
from tests.support.programs import need_program
from tests.support.recording_server import OK, recording_server


def pool_to(server, host="127.0.0.1"):
    return closing(Pool(host, server.server_port, tls=False))


def ask(pool, method=b"GET"):
    response = Response(keep_body=True, has_body=method != b"HEAD")
    pool.exchange(method + b" / HTTP/1.1\r\n\r\n", response)
    return response.status, response.body


@pytest.mark.parametrize(
    ("answer", "connections"),
    [
        (OK, 1),
        (b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK, 1),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", 1),
        (b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok", 2),
        (b"HTTP/1.0 200 OK\r\n\r\nokEOF", 2),
    ],
)
def test_every_framing_is_read_to_its_end(answer, connections):
    with recording_server(lambda _: answer) as server, pool_to(server, "localhost") as pool:
        assert [ask(pool), ask(pool)] == [(200, b"ok")] * 2
    assert len({seen.client_port for seen in server.seen}) == connections


def test_head_has_no_body_to_wait_for():
    with recording_server(lambda _: OK.removesuffix(b"ok")) as server, pool_to(server) as pool:
        assert [ask(pool, b"HEAD"), ask(pool, b"HEAD")] == [(200, b"")] * 2


@pytest.mark.parametrize(
    ("answer", "error"),
    [(b"EOF", ConnectionError), (OK[:-1] + b"EOF", ConnectionError), (b"SSH-2", HttpParserError)],
)
def test_a_broken_answer_is_an_error_and_is_not_retried(answer, error):
    with (
        recording_server(lambda _: answer) as server,
        pool_to(server) as pool,
        pytest.raises(error),
    ):
        ask(pool)
    assert len(server.seen) == 1


def test_a_connection_that_the_server_closed_while_idle_is_passed_over():
    with recording_server(lambda _: OK + b"EOF") as server, pool_to(server) as pool:
        ask(pool)
        assert select.select([pool._idle[0].socket], [], [], 30)[0]
        assert ask(pool) == (200, b"ok")


def test_a_servers_certificate_is_checked(tmp_path, monkeypatch):
    pem = tmp_path / "server.pem"
    make = "req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [need_program("openssl"), *make.split(), "-keyout", pem, "-out", pem], check=True
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(pem)
    monkeypatch.setattr(client, "_tls_context", ssl.create_default_context)
    with recording_server(tls=tls) as server:
        with pytest.raises(ssl.SSLCertVerificationError):
            ask(Pool("127.0.0.1", server.server_port, tls=True))
        monkeypatch.setenv("SSL_CERT_FILE", str(pem))
        with closing(Pool("127.0.0.1", server.server_port, tls=True)) as pool:
            assert [ask(pool), ask(pool)] == [(200, b"ok")] * 2


def test_requests_spread_over_changing_connections_at_a_bounded_cost_in_ports(monkeypatch):
    now = 0.0
    monkeypatch.setattr(client, "monotonic", lambda: now)
    monkeypatch.setattr(client, "MAX_IDLE_CONNECTIONS", 20)
    with recording_server() as server, pool_to(server) as pool:
        pool.connection_rate = 100
        for _ in range(1000):
            now += 0.001
            ask(pool)
    uses = Counter(seen.client_port for seen in server.seen)
    assert 110 <= len(uses) <= 20 + 100
    assert max(uses.values()) < 35
