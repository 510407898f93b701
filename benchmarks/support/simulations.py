"""Many simulations at once, on the compiled build."""

import gc
import multiprocessing
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from benchmarks.report import QUICK
from benchmarks.support.compiled import compiled_path
from jiq_lab.simulator.run import simulate
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.traces.trace import TraceSettings, load_trace


def simulate_all(scenarios):
    """From a dict of Scenario's keywords by any key to a dict of results by the same key."""
    with patch.object(sys, "path", [str(compiled_path()), *sys.path]):  # which the pool inherits
        pool = multiprocessing.get_context("spawn").Pool()
    with pool:
        return dict(zip(scenarios, pool.map(_simulate, scenarios.values(), 1), strict=True))


def _simulate(keywords):
    gc.collect()  # the last run's cluster
    if QUICK:
        keywords = keywords | {"jobs": 4000, "warmup_jobs": 1000}
    if "trace" in keywords:
        keywords = keywords | {"trace": _trace(*keywords["trace"])}
    return SimpleNamespace(**vars(simulate(Scenario(**keywords))))


@cache
def _trace(path, settings, work_rate):
    """`settings` are pairs of TraceSettings' keywords and their values."""
    return load_trace(TraceSettings(Path(path), **dict(settings)), work_rate)
