import socket

import pytest

from tests.support.command import complaint, jiq, jiq_json
from tests.support.recording_server import recording_server

URL = "http://127.0.0.1:1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "there is no URL"),
        (["ftp://127.0.0.1"], "is not a server's URL"),
        (["unix:/run/app.sock"], "TCP port"),
        ([URL, "--service", "exq"], "did you mean 'exp'"),
        ([URL, "--rate", "1e6"], "at most 100,000"),
        ([URL, "--rate", "1e4", "--duration", "1h"], "lower --rate or --duration"),
        ([URL, "--skew", "1"], "the URL of each dispatcher"),
        ([URL, "--load", "0.9"], "--workers"),
        ([URL, "--load", "0.9", "--workers", "4"], "add --service"),
        ([URL, "--load", "0.9", "--workers", "4", "--rate", "1"], "keep one"),
        ([URL, "--header", "X-Model"], "no colon"),
        ([URL, "--header", "A: b\r\nC: d"], "control character"),
        ([URL, "--header", "Content-Length: 3"], "follows from the body"),
        ([URL, "--method", "GET /"], "not an HTTP method"),
        ([URL, "--batch", "2", "--method", "PUT"], "remove --method"),
        ([URL, "--autostart"], "add --web"),
        ([URL, "--web", "--json"], "remove --json"),
        ([URL, "--join", "127.0.0.1:1"], "give --join alone"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    assert cause in complaint("load", *arguments)


def test_nothing_listening_is_said_before_any_load():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert "jiq up" in complaint("load", f"127.0.0.1:{unheard.getsockname()[1]}")


def test_a_trace_is_replayed_to_its_end(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,tokens\n104,600\n100,100\n101,200\n")
    replay = ["--trace", trace, "--speed-up", "8", "--mean-service", "30ms"]
    with recording_server() as server:
        assert "remove --rate" in complaint("load", server.url, *replay, "--rate", "5")
        result = jiq_json("load", server.url, *replay)
    assert sorted(seen.work for seen in server.seen) == [0.01, 0.02, 0.06]
    assert (result["requests"], result["errors"], result["duration"]) == (3, 0, 0.5)


def test_a_run_in_which_nothing_succeeds_lists_the_errors_and_fails():
    with recording_server(lambda _: b"HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n") as server:
        rate = ["--load", "0.5", "--workers", "4", "--service", "det:40ms"]
        outcome = jiq("load", server.url, *rate, "--duration", "500ms")
    count = str(len(server.seen))
    assert outcome.status == 1
    assert outcome.stdout.splitlines()[2].split()[:3] == [count, count, "50.0"]
    assert f"{count} failed: status 404" in outcome.stdout
