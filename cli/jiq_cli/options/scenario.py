"""This module holds the options that describe a simulated cluster and its traffic."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jiq_cli.config.sources import was_given
from jiq_cli.options import flags as options
from jiq_cli.options.inference import wants_inference, with_inference
from jiq_cli.options.workload import pool_from, pool_options
from jiq_cli.terminal.output import note, progress
from jiq_common.errors import UsageError
from jiq_common.options.declare import build
from jiq_lab.simulator.scenario import Scenario

if TYPE_CHECKING:
    from jiq_lab.traces.reading.reading import Reading


def scenario_options(*without: str) -> options.Decorator:
    """This adds all options but these, the policy and the trace."""
    return options.together(options.of(Scenario, without=["policy", *without]), pool_options)


def scenario_from(given: dict[str, Any], reading: "Reading | None" = None) -> Scenario:
    """This reads the pool file, and the trace unless that is `reading`, and says what it
    understood.
    """
    from jiq_common.workload.pools import PoolGraph

    pool = pool_from(given["pool"], given["workers"], given["degree"], given["pool_file"])
    values: dict[str, Any] = {"pool": pool, "policy_files": tuple(map(str, given["policy_files"]))}
    if isinstance(pool, PoolGraph) and not was_given("load"):
        values["load"] = pool.load
    if given["no_sidecars"] and not was_given("slots"):
        values["slots"] = 0
    scenario = build(Scenario, {"policy": Scenario.policy} | given, **values)
    scenario = with_inference(scenario, given)
    if given.get("trace") is None or wants_inference(given):
        return scenario

    from jiq_lab.traces.trace import read_trace, scale_trace

    for name in filter(was_given, ("service", "arrivals", "batch")):
        raise UsageError(f"--trace and --{name} both describe the requests; give only one")
    work_rate = scenario.load * scenario.capacity()
    asked = work_rate if was_given("load") else None
    if reading is None:
        with progress("reading") as update:
            reading = read_trace(given["trace"], update)
    trace = scale_trace(reading, given["trace"], asked, scenario.estimate_error, work_rate)
    for line in trace.summary:
        note(line)
    return replace(scenario, trace=trace)
