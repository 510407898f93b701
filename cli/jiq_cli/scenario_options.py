"""The options that describe a simulated cluster and its traffic."""

import math
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import click

from jiq_cli import options, types
from jiq_cli.config.sources import was_given
from jiq_cli.output import note
from jiq_cli.workload_options import pool_from, pool_options
from jiq_common.errors import UsageError

if TYPE_CHECKING:
    from jiq_lab.simulator.scenario import Scenario


# All but the policy and the trace.
scenario_options = options.together(
    options.policy_files(),
    options.workers(),
    options.dispatchers(),
    options.load(),
    options.service(),
    options.arrivals(),
    options.batch(),
    pool_options,
    options.discipline(),
    options.quantum(show_default="a tenth of the mean size"),
    options.estimate_error(),
    click.option(
        "--guard",
        is_flag=True,
        help="Under srpt and spt, double the estimate of a request that outruns it.",
    ),
    click.option(
        "--speeds",
        type=types.SPEEDS,
        default="1",
        help="The workers' speeds, repeated over them, as in 1,1,2.",
    ),
    options.slots(),
    options.strict(),
    click.option(
        "--queue-limit",
        type=types.whole_number(0),
        default=1024,
        help="Requests that may wait for a slot at each dispatcher.",
    ),
    click.option(
        "--queue-timeout",
        type=types.DURATION,
        default="60s",
        help="The longest that a request may wait for a slot.",
    ),
    options.delay(),
    options.skew(),
    click.option(
        "--links",
        type=types.whole_number(0),
        default=0,
        help="Dispatchers that each worker links to; 0 for all. A live worker defaults to 16.",
    ),
    options.sleep,
    options.jobs(show_default="1000 per worker, from 200,000 to 2,000,000; all of a trace"),
    click.option(
        "--warmup-jobs",
        type=types.whole_number(0),
        show_default="by load and sizes; none of a trace",
        help="Number of requests to let pass before measuring.",
    ),
    options.seed(),
)


def scenario_from(given: dict[str, Any]) -> "Scenario":
    """Reads the pool file and the trace, if any, and says what it understood of the trace."""
    from jiq_common.workload.pools import PoolGraph
    from jiq_lab.simulator.scenario import Scenario

    pool = pool_from(given["pool"], given["workers"], given["degree"], given["pool_file"])
    values = {field.name: given[field.name] for field in fields(Scenario) if field.name in given}
    values |= {"pool": pool, "trace": None, "policy_files": tuple(map(str, given["policy_files"]))}
    if isinstance(pool, PoolGraph) and not was_given("load"):
        values["load"] = pool.load
    scenario = Scenario(**values)
    if given.get("trace") is None:
        return scenario

    from jiq_common.workload.trace import load_trace

    for name in filter(was_given, ("service", "arrivals", "batch")):
        raise UsageError(f"--trace and --{name} both describe the requests; give only one")
    work_rate = scenario.load * math.fsum(scenario._speeds())
    asked = work_rate if was_given("load") else None
    trace = load_trace(given["trace"], asked, scenario.estimate_error, work_rate)
    for line in trace.summary:
        note(line)
    return replace(scenario, trace=trace)
