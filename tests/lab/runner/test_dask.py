import socket
import sys

import pytest
from distributed import LocalCluster

from jiq_common.errors import UsageError
from jiq_common.units import parse_duration
from jiq_lab.runner import dask_cluster
from jiq_lab.runner.runner import Runner
from tests.support.command import complaint, jiq

SWEEP = ["sweep", "--vary", "policy=sq,jiq-borrow", "--vary", "load=0.5,0.8", "--jobs", 1000]
REPRODUCE = ["reproduce", "lecture-choices", "--quick", "--run-length", 0.02]


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.mark.parametrize("command", [SWEEP, REPRODUCE], ids=lambda command: command[0])
def test_dask_writes_the_same_files_as_a_local_run(cluster, command, tmp_path):
    def written(folder, *where):
        outcome = jiq(*command, "--output", tmp_path / folder, *where)
        assert outcome.status == 0, outcome.stderr
        return {path.name: path.read_bytes() for path in (tmp_path / folder).glob("*.[chs]*")}

    before = cluster.scheduler.n_tasks
    local = written("local", "--processes", 1)
    assert len(local) >= 3
    assert written("dask", "--scheduler", cluster.scheduler_address) == local
    assert cluster.scheduler.n_tasks - before == 4


def test_a_mistake_on_a_dask_worker_comes_back(cluster):
    with (
        Runner(scheduler=cluster.scheduler_address) as runner,
        pytest.raises(UsageError, match="not a duration"),
    ):
        runner.map(parse_duration, ["soon"])


def test_an_absent_scheduler_gets_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        line = complaint(*SWEEP, "--output", tmp_path, "--scheduler", address)
    assert "no Dask scheduler answers" in line


def test_without_the_extra_the_cure_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[dask]" in complaint(*SWEEP, "--scheduler", "tcp://127.0.0.1:1")
