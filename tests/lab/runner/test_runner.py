import math
import os
import signal
import subprocess
import sys

import psutil
import pytest

from jiq_common.errors import UsageError
from jiq_common.units import parse_duration
from jiq_lab.runner.journal import Journal
from jiq_lab.runner.runner import Runner
from tests.support.cluster import is_running, wait_until

ENDLESS = """
import sys
from pathlib import Path
from jiq_lab.runner.runner import Runner

def spin(path):
    path.touch()
    for _ in range(10**10):
        pass

if __name__ == "__main__":
    try:
        with Runner(processes=2) as runner:
            runner.map(spin, [Path("a"), Path("b"), Path("c")])
    except KeyboardInterrupt:
        sys.exit(130)
"""


def test_processes_give_values_in_order_and_pass_mistakes_on():
    told = []
    with Runner(processes=2) as runner:
        values = runner.map(
            math.sqrt, [1, 9, 4], cost=float, on_progress=lambda *pair: told.append(pair)
        )
        with pytest.raises(UsageError, match="not a duration"):
            runner.map(parse_duration, ["1s", "soon"])
        with pytest.raises(UsageError, match="ended from outside"):
            runner.map(os._exit, [1, 1])
    assert values == [1, 3, 2]
    assert (told[0], told[-1], len(told)) == ((0, 14), (14, 14), 4)


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_busy_processes_end_with_their_owner(tmp_path, blow):
    (tmp_path / "endless.py").write_text(ENDLESS)
    with subprocess.Popen(
        [sys.executable, "endless.py"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as owner:
        try:
            wait_until(lambda: (tmp_path / "a").exists() and (tmp_path / "b").exists())
            children = psutil.Process(owner.pid).children()
            owner.send_signal(blow)
            complaints = owner.communicate(timeout=60)[1]
        finally:
            owner.kill()
    wait_until(lambda: not any(is_running(child.pid) for child in children))
    assert "Traceback" not in complaints
    assert not (tmp_path / "c").exists()


def test_an_interrupted_map_goes_on_where_it_stopped(tmp_path):
    path, called = tmp_path / "journal", []

    def pair(number):
        called.append(number)
        if len(called) == 3:
            raise KeyboardInterrupt
        return number, number / 3

    runner = Runner(processes=1)
    with pytest.raises(KeyboardInterrupt):
        runner.map(pair, range(4), journal=Journal(path))
    with path.open("ab") as file:
        file.write(b'[1]\n\xff{"key": "cut sho')
    expected = [[number, number / 3] for number in range(4)]
    assert runner.map(pair, range(4), journal=Journal(path)) == expected
    assert runner.map(pair, range(4), journal=Journal(path)) == expected
    assert called == [0, 1, 2, 2, 3]


def test_a_changed_input_voids_the_journal(tmp_path):
    path, policy = tmp_path / "journal", tmp_path / "policy.py"
    policy.write_text("one")
    Journal(path, [policy]).record("run", 1)
    assert "run" in Journal(path, [policy])
    policy.write_text("two")
    assert "run" not in Journal(path, [policy])
