"""What `jiq plan` and the verdict of `jiq compare` make of each random fleet."""

import contextlib
import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.support.fleet_model import Fleet, draw_fleet, least_count, write_logs
from jiq_cli.main import run
from jiq_lab.compare.seeds import measure
from jiq_lab.compare.verdict import judge
from jiq_lab.runner.runner import Runner
from jiq_lab.simulator.scenario import Scenario
from jiq_lab.traces.trace import Trace

LEAD = 0.1


def print_trials(first: int, count: int, processes: int | None = None) -> None:
    with Runner(processes=processes) as runner:
        print(json.dumps(runner.map(trial, range(first, first + count))))


def trial(seed: int) -> dict:
    fleet = draw_fleet(seed)
    found = plan_for(fleet)
    need = next(each for each in found["results"] if each["policy"] == fleet.planned_policy)
    return {
        "named": fleet.named,
        "precise": fleet.precise,
        "truth": least_count(fleet),
        "fewest": need["fewest"],
        "workers": need["workers"],
        "warned": bool(found["basis"]["doubts"]),
        "equals_told_apart": winner(fleet, seed, 0) is not None,
        "lead_found": winner(fleet, seed, LEAD) == "faster",
    }


def plan_for(fleet: Fleet) -> dict:
    """Where the logs cannot show the kind of server, it is given, as the plan asks."""
    options = ["--p99", fleet.goal, "--policy", fleet.planned_policy, "--processes", 1, "--json"]
    if not (fleet.named and fleet.precise):
        options += ["--cores", fleet.cores, "--discipline", fleet.discipline]
        options += ["--dispatchers", fleet.balancers]
    out, errors = io.StringIO(), io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        write_logs(fleet, Path(folder))
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
            status = run(["plan", "--trace", folder, *map(str, options)])
    assert status == 0, errors.getvalue()
    return json.loads(out.getvalue())


def winner(fleet: Fleet, seed: int, lead: float) -> str | None:
    """The rival is the same policy with other random choices, on a clock that is slower by just
    so much that the true lead is `lead`.
    """
    times, sizes, _ = np.array(fleet.requests).T
    one = Scenario(
        policy=fleet.policy,
        workers=fleet.servers,
        dispatchers=fleet.balancers,
        cores=fleet.cores,
        discipline=fleet.discipline,
        trace=Trace(times, sizes),
        seed=1000 * seed,
    )
    rival = replace(one, trace=Trace(times / (1 - lead), sizes / (1 - lead)), seed=one.seed + 500)
    results = measure([one, rival], Runner(processes=1))
    names = ("faster", "slower")
    verdict = judge([replace(r, policy=name) for r, name in zip(results, names, strict=True)])
    return verdict.winner if verdict.beyond_noise else None
