import io
import random
from contextlib import redirect_stdout

import pytest

from jiq_cli.commands.demo import POLICIES, print_jobs
from jiq_cli.demo.jobs import JobRace, JobRow, steadiness
from tests.support.command import complaint, jiq, jiq_json

SMALL = ["--workers", 2, "--dispatchers", 1, "--load", 0.5, "--service", "exp:20ms"]
SHORT = ["--warmup", "0.2s", "--duration", "1s"]


def test_policies_run_live_on_the_same_jobs():
    result = jiq_json("demo", *SMALL, *SHORT, "--policy", "sq", "--policy", "random")
    probing, blind = result["policies"]
    assert probing["jobs"] == blind["jobs"] > 20
    assert probing["errors"] == blind["errors"] == 0
    assert blind["predicted"] == pytest.approx(0.04)
    assert probing["messages_per_job"] > 3 > 1 > blind["messages_per_job"]
    assert 0.005 < blind["p50"] <= blind["p99"]


def test_on_chats_shared_knowledge_finds_more_in_the_caches():
    short = ["--workers=4", "--dispatchers=2", "--warmup=2s", "--duration=3s"]
    result = jiq_json("demo", "--inference", *short, "--policy=random", "--policy=jiq-borrow")
    blind, ours = result["policies"]
    assert (blind["errors"], ours["errors"]) == (0, 0) and blind["jobs"] == ours["jobs"] > 20
    assert ours["cached_share"] > blind["cached_share"] + 0.1
    assert "--load is not for chats" in complaint("demo", "--inference", "--load=0.5")


def test_the_table_marks_a_row_that_has_not_settled():
    outcome = jiq("demo", *SMALL, "--warmup", 0, "--duration", "0.3s", "--policy", "least-conn")
    assert outcome.status == 0
    assert "least-conn *" in outcome.stdout
    assert "* not settled" in outcome.stdout
    assert "[1/1] least-conn" in outcome.stderr


def test_the_table_fits_a_terminal_of_80_columns(monkeypatch):
    demo = JobRace(POLICIES, None, (), 40, 4, 4, 10, 1, 0.8, "exp:80ms", "ps")
    t = 0.0815
    rows = [JobRow(each, t, t, 4000, 0, [], t, t, 12.5, t, False) for each in POLICIES]
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "dumb")
    with redirect_stdout(terminal):
        print_jobs(demo, rows)
    lines = terminal.getvalue().splitlines()
    assert max(map(len, lines)) <= 80
    heading = next(number for number, line in enumerate(lines) if line.startswith("policy"))
    assert lines[heading].split()[-1] == "messages"
    assert [line.split()[0] for line in lines[heading + 2 :][: len(rows)]] == list(POLICIES)


def test_only_a_steady_series_is_settled():
    noise = random.Random(1)
    steady = [noise.expovariate(1) for _ in range(8000)]
    assert steadiness(steady) == (pytest.approx(1.96 / 8000**0.5, rel=0.6), True)
    assert not steadiness([time * (1 + n / 8000) for n, time in enumerate(steady)])[1]


def test_a_mistake_in_the_last_policy_is_refused_before_anything_starts():
    assert "did you mean 'jsq'" in complaint("demo", "--policy", "sq", "--policy", "jsqq")
