"""A local cluster for tests, and ways to wait on it and talk to it."""

import http.client
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

import psutil

from jiq_cli.cluster.local import LocalCluster

__all__ = ["LocalCluster", "fetch", "is_running", "wait_until"]


def wait_until(condition, timeout=30, what=None):
    """The condition's first true value. A connection that fails counts as false."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if last := condition():
                return last
        except (OSError, http.client.HTTPException) as error:
            last = error
        assert time.monotonic() < deadline, f"waited {timeout} s for {what or condition}: {last!r}"
        time.sleep(0.03)


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def fetch(url, method="GET", body=None, headers=None, timeout=30):
    """One request on a new connection, with no proxy, redirect or retry."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=timeout)
    try:
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection.request(method, target, body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
